"""Ctrl-C and SIGTERM end a run at once. A store is in order at every moment, so there is nothing to wait for."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gpuagg.cli.messages import Exit

# For tasks to notice and tidy up. A compiler or a stalled write would take longer.
_GRACE_SECONDS = 1.0


@contextmanager
def stopping_promptly(advice: str) -> Iterator[None]:
    told = threading.Lock()

    def tell() -> None:
        if told.acquire(blocking=False):
            os.write(2, f"Interrupted. {advice}\n".encode(errors="replace"))

    def end_now() -> None:
        if os.isatty(2):
            os.write(2, b"\n")  # after the progress bar
        tell()
        os._exit(Exit.INTERRUPTED)

    deadline = threading.Timer(_GRACE_SECONDS, end_now)
    deadline.daemon = True

    def stop(*_: object) -> None:
        if deadline.ident is not None:
            end_now()
        deadline.start()
        raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {n: signal.signal(n, stop) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    try:
        yield
    finally:
        # Whatever a library has made of the KeyboardInterrupt.
        if deadline.ident is not None:
            tell()
            os._exit(Exit.INTERRUPTED)
        for number, handler in before.items():
            signal.signal(number, handler)
