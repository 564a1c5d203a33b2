"""Messages, framing, authentication, the handshake and the edge ledger. No I/O."""
