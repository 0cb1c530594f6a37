"""Ctrl-C and SIGTERM. The first lets a run save its work, and a second leaves at once. A store is always in order."""

import os
import queue
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from gpuagg.cli.messages import Exit

# Windows sends SIGBREAK for Ctrl-Break.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]

# For tasks to notice and tidy up. A compiler or a stalled write would take longer.
_GRACE_SECONDS = 1.0

# For them to save checkpoints too. SLURM kills a job 30 s after its SIGTERM.
_SAVING_SECONDS = 15.0

# A wrapper such as `timeout` passes one signal on twice, within this time.
_SAME_SIGNAL_SECONDS = 0.02


@dataclass
class Interruption:
    """What a command does if it is interrupted now: whether it `saves` its work first, and its last `advice`."""

    advice: str = ""
    saves: bool = False


@contextmanager
def stopping_promptly() -> Iterator[Interruption]:
    """A signal raises `KeyboardInterrupt` in the block, and the process then ends within a bounded time."""
    interruption, told = Interruption(), threading.Lock()

    def leave() -> None:
        if told.acquire(blocking=False):
            _write_line(f"Interrupted. {interruption.advice}".rstrip())
        os._exit(Exit.INTERRUPTED)

    # A handler runs between any two instructions of the main thread, so it may neither start a thread nor take a lock.
    signals: queue.SimpleQueue[bool] = queue.SimpleQueue()
    stopping_since: float | None = None

    def watch() -> None:
        if signals.get():
            time.sleep(_GRACE_SECONDS)
            if interruption.saves:
                _write_line("Saving the work so far. Press Ctrl-C again to leave at once.")
                time.sleep(_SAVING_SECONDS)
            leave()

    def stop(*_: object) -> None:
        nonlocal stopping_since
        if stopping_since is None:
            stopping_since = time.monotonic()
            signals.put(True)
            raise KeyboardInterrupt
        if time.monotonic() > stopping_since + _SAME_SIGNAL_SECONDS:
            leave()

    threading.Thread(target=watch, daemon=True).start()
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    before = {number: handler for number in numbers if (handler := signal.getsignal(number)) != signal.SIG_IGN}
    try:
        for number in before:
            signal.signal(number, stop)
        yield interruption
    finally:
        # Whatever a library has made of the KeyboardInterrupt.
        if stopping_since is not None:
            leave()
        for number, handler in before.items():
            signal.signal(number, handler)
        signals.put(False)


def _write_line(text: str) -> None:
    """Write to standard error without its lock, which the interrupted code may hold."""
    with suppress(OSError):
        over_the_bar = "\r" * os.isatty(2)
        os.write(2, f"{over_the_bar}{text}\n".encode(errors="replace"))
