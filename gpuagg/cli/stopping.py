"""Ctrl-C and SIGTERM end a run at once. A store is in order at every moment, so there is nothing to wait for."""

import os
import queue
import signal
import threading
import time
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

    # A handler runs between any two instructions of the main thread, so it may neither start a thread nor take a lock.
    signals: queue.SimpleQueue[bool] = queue.SimpleQueue()
    stopping = False

    def watch() -> None:
        if signals.get():
            time.sleep(_GRACE_SECONDS)
            end_now()

    def stop(*_: object) -> None:
        nonlocal stopping
        if stopping:
            end_now()
        stopping = True
        signals.put(True)
        raise KeyboardInterrupt

    threading.Thread(target=watch, daemon=True).start()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: handler for number in numbers if (handler := signal.getsignal(number)) != signal.SIG_IGN}
    try:
        for number in before:
            signal.signal(number, stop)
        yield
    finally:
        # Whatever a library has made of the KeyboardInterrupt.
        if stopping:
            tell()
            os._exit(Exit.INTERRUPTED)
        for number, handler in before.items():
            signal.signal(number, handler)
        signals.put(False)
