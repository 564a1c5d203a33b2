"""Messages and the live progress line, on stderr."""

import shutil
import sys
from time import monotonic
from typing import Self

from ..coordinator.observer import Observer, bar
from .text import indented


class Terminal(Observer):
    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._shown_at = 0.0
        self._bar = ""
        self._last = 0.0, 0
        self._said: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._draw("")

    def _draw(self, line: str) -> None:
        if self._live:
            width = shutil.get_terminal_size().columns - 1
            print(f"\r\x1b[K{line[:width]}", end="", file=sys.stderr, flush=True)

    def inform(self, text: str) -> None:
        self._draw("")
        print(indented(text), file=sys.stderr, flush=True)

    def warn(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.inform(f"warning: {text}")

    def step(self, done: int, total: int, text: str) -> None:
        if text:
            self.inform(f"[{done}/{total}] {text}")
        self._bar = bar(done, total) + "  "
        self._draw(self._bar)

    def progress(self, seconds: float, units: float | None, error: float, exchanges: int) -> None:
        if not self._live or monotonic() - self._shown_at < 0.2:
            return
        then, before = self._last if seconds > self._last[0] else (0.0, 0)
        self._shown_at, self._last = monotonic(), (seconds, exchanges)
        rate = max(0, exchanges - before) / (seconds - then) if seconds else 0
        in_units = "" if units is None else f"  {units:,.0f} units"
        self._draw(
            f"{self._bar}error {error:.2e}  {seconds:.1f} s{in_units}  {rate:,.0f} exchanges/s"
        )
