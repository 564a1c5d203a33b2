"""The `lossnet` command."""

import os
import signal
import sys
from time import monotonic


def main() -> None:
    launched = monotonic()
    # Spinning BLAS threads would take cores from the workers. This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in (signal.SIGINT, signal.SIGTERM):  # schedulers end jobs with SIGTERM
        signal.signal(number, signal.default_int_handler)
    try:
        from .commands import dispatch

        code = dispatch(sys.argv[1:], launched)
        sys.stdout.flush()
    except KeyboardInterrupt:
        code = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        code = 141
    sys.exit(code)
