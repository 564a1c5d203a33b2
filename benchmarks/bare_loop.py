"""The yardstick: a three-message handshake on uvloop and msgpack, with nothing else.

One process holds both ends of each connection. There are no clocks, refusals, ledger or samples.
"""

import asyncio
import sys
import time

import msgpack
import numpy as np
import uvloop


class End(asyncio.Protocol):
    completed = 0

    def __init__(self, dim, asks):
        self.x = np.full(dim, float(asks))
        self.asks = asks
        self.unpacker = msgpack.Unpacker()

    def connection_made(self, transport):
        self.transport = transport
        if self.asks:
            transport.write(msgpack.packb(("request", None)))

    def data_received(self, data):
        self.unpacker.feed(data)
        for kind, vector in self.unpacker:
            if kind != "commit":
                answer = "offer" if kind == "request" else "commit"
                self.transport.write(msgpack.packb((answer, self.x.tobytes())))
            if kind != "request":
                self.x = self.x - 0.5 * (self.x - np.frombuffer(vector))
            if kind == "commit":
                End.completed += 1
                self.transport.write(msgpack.packb(("request", None)))


async def _measure(dim, seconds, pairs):
    loop = asyncio.get_running_loop()
    ends = []

    def make(asks):
        ends.append(End(dim, asks))
        return ends[-1]

    async with await loop.create_server(lambda: make(False), "127.0.0.1", 0) as server:
        for _ in range(pairs):
            await loop.create_connection(lambda: make(True), *server.sockets[0].getsockname())
        await asyncio.sleep(0.2)
        began, before = time.perf_counter(), End.completed
        await asyncio.sleep(seconds)
        rate = (End.completed - before) / (time.perf_counter() - began)
        for end in ends:
            end.transport.abort()
    return rate


if __name__ == "__main__":
    print(uvloop.run(_measure(int(sys.argv[1]), seconds=2.0, pairs=10)))
