"""Any `dask.distributed` cluster whose workers have gpuagg installed. Each worker picks its own backend."""

import pickle
import pkgutil
import queue
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

import gpuagg
from gpuagg.ensemble.backend_choice import Choice
from gpuagg.ensemble.executors.protocol import Input, Result, Task, backends, ignore
from gpuagg.ensemble.executors.remote import Demands, UnfitWorker, aside, has_tasks, run_task, version_fault
from gpuagg.errors import GpuaggError, warn
from gpuagg.study.checked import Problem

if TYPE_CHECKING:
    from distributed import Client, Future

_Answer = TypeVar("_Answer")

_CONNECT_SECONDS = 10

# A run that stops waits so long for its tasks' checkpoints.
_SAVING_SECONDS = 12.0

# A cluster may be without workers for so long before the user is told, since one may just be restarting.
_QUIET_SECONDS = 2

# A cluster may still be starting, or may grow with the work, so it is planned for as if it had at least so many.
# On cores, a long run has many more batches anyway.
_FEWEST_CORES, _FEWEST_GPUS = 8, 16

# Enough to show a cluster that it should grow, without sending a million members at once.
_FEWEST_SUBMITTED = 256

# The standard library alone can run this, so a process without gpuagg can answer it.
_ASK_VERSION = pkgutil.resolve_name, "gpuagg:__version__"


class _Call:
    """Unpickling it makes the call. A worker that cannot read a task as it arrives drops out without a word, and
    in this way its error comes back as the task's.
    """

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._function, self._arguments = function, arguments

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._function, self._arguments


class Cluster:
    """A `fixed` cluster gets no new workers, so there is no use in waiting for any."""

    def __init__(self, client: "Client", backend: str, problem: Problem, fixed: bool = False) -> None:
        self._client, self.backend, self._fixed = client, backend, fixed
        self._demands = Demands(gpuagg.__version__, backend, problem)
        self._idle_seconds = 0
        self._check_scheduler()
        if not client.nthreads():
            warn("the Dask cluster has no workers yet; the run waits for them.")
            self._idle_seconds = _QUIET_SECONDS
            self.call(tuple)
            self._idle_seconds = 0
        self._check_versions()
        answers = client.run(aside, self._demands.check, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, GpuaggError | ImportError):
                raise GpuaggError(f"on the worker {worker}, {answer}")
        # A worker that is just leaving gives no answer.
        self.choices = [answer for answer in answers.values() if isinstance(answer, Choice)]
        self.choices = self.choices or [self.call(self._demands.check)]

    def _check_scheduler(self) -> None:
        """Dask's scheduler unpickles what it hands on."""
        try:
            found = self._client.run_on_scheduler(*_ASK_VERSION)
        except ImportError as error:
            found = error
        if fault := version_fault(found, self._demands.version):
            raise GpuaggError(f"on the Dask scheduler, {fault}")

    def _check_versions(self) -> None:
        for worker, found in self._client.run(*_ASK_VERSION, on_error="return").items():
            if isinstance(found, str | ImportError) and (fault := version_fault(found, self._demands.version)):
                raise UnfitWorker(f"on the worker {worker}, {fault}")

    @property
    def _has_only_gpus(self) -> bool:
        return backends(self) == ["cupy"]

    @property
    def workers(self) -> int:
        threads = self._client.nthreads()
        return max(len(threads) if self._has_only_gpus else sum(threads.values()), 1)

    @property
    def most_workers(self) -> int:
        return (
            self.workers if self._fixed else max(self.workers, _FEWEST_GPUS if self._has_only_gpus else _FEWEST_CORES)
        )

    @property
    def slots(self) -> int:
        return max(2 * self.workers, self.most_workers) if self._has_only_gpus else self.most_workers

    @property
    def batches_a_worker(self) -> int:
        return max(min(self._client.nthreads().values(), default=1), 1)

    def call(self, function: Callable[[], Result]) -> Result:
        future = self._client.submit(function, pure=False)
        return cast(Result, self._wait(partial(_result, future)))

    def call_on_all(self, function: Callable[[], None]) -> None:
        for answer in self._client.run(aside, function, on_error="ignore").values():
            if isinstance(answer, Exception):
                raise answer

    def run(
        self,
        task: Task[Input, Result],
        batches: Sequence[range],
        inputs: Callable[[range], Input],
        collect: Callable[[range, Result], None],
        report: Callable[[range, int], None] = ignore,
        saved: Callable[[], object] = ignore,
    ) -> None:
        from distributed import Future, KilledWorker

        topic, lock = f"gpuagg-{uuid.uuid4().hex}", threading.Lock()
        waiting, progress = deque(batches), _Progress(saved)
        running: dict[Future, range] = {}
        heard: dict[range, int] = {}
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()

        def hear(event: tuple[float, tuple[int, int, int]]) -> None:
            # Totals, since a task starts again when its worker dies, and its result can overtake a report.
            start, stop, steps = event[1]
            with lock:
                if steps > heard.get(members := range(start, stop), steps):
                    report(members, steps - heard[members])
                    heard[members] = steps

        def submit() -> None:
            for _ in range(min(max(4 * self.slots, _FEWEST_SUBMITTED) - len(running), len(waiting))):
                heard.setdefault(members := waiting.popleft(), 0)
                progress.note_start(members)
                # Dask learns how long a task takes from the first word of its key, and sizes a cluster by that.
                key = f"gpuagg_{type(task).__name__.lower()}-{uuid.uuid4().hex}"
                call = _Call(run_task, self._demands, task, members, inputs(members), topic)
                future = self._client.submit(pickle.loads, pickle.dumps(call), key=key)
                running[future] = members
                future.add_done_callback(finished.put)

        self._client.subscribe_topic(topic, hear)
        try:
            submit()
            while running:
                future = self._wait(finished.get)
                members = running[future]
                try:
                    choice, result = cast(tuple[Choice, Result], self._outcome(future))
                except KilledWorker:
                    progress.require_since_start(members)
                    waiting.appendleft(members)
                else:
                    progress.note_end(members)
                    with lock:
                        del heard[members]
                        self._take_note(choice)
                        collect(members, result)
                del running[future]
                future.release()
                submit()
        finally:
            with lock:
                heard.clear()
            if self._client.status == "running":
                self._client.cancel(list(running))
                self._client.unsubscribe_topic(topic)
                if running:
                    self._let_tasks_save(topic)

    def _let_tasks_save(self, topic: str) -> None:
        """Cancelled tasks save their work, for which the run must still hold its store and its workers."""
        deadline = time.monotonic() + _SAVING_SECONDS
        with suppress(OSError):
            while time.monotonic() < deadline and any(self._client.run(has_tasks, topic, on_error="ignore").values()):
                time.sleep(0.05)

    def _outcome(self, future: "Future") -> object:
        """Wait for a task's result, or raise its error."""
        from distributed import KilledWorker

        try:
            return self._wait(partial(_result, future))
        except (OSError, KilledWorker):
            raise
        except Exception:
            # A worker with another version, or none, may not even have been able to read its task.
            self._check_versions()
            raise

    def _take_note(self, choice: Choice) -> None:
        if choice.backend not in backends(self):
            self.choices.append(choice)
            warn(f"a worker that joined the run uses the {choice.backend} backend: {choice.reason}.")

    def _wait(self, get: Callable[..., _Answer]) -> _Answer:
        """The answer of `get`, which is like `queue.get`. A cluster without workers gets one warning each time."""
        while True:
            with suppress(queue.Empty):
                return get(timeout=1)
            if self._client.status != "running":
                raise OSError("the connection to the Dask scheduler was lost")
            self._idle_seconds = 0 if self._client.nthreads() else self._idle_seconds + 1
            if self._idle_seconds and self._fixed:
                raise OSError("all workers have died")
            if self._idle_seconds == _QUIET_SECONDS:
                warn(
                    f"the Dask cluster at {self._client.scheduler.address} has no workers left; the run waits for new "
                    "ones. Start some, or stop the run and resume it later."
                )


class _Progress:
    """Dask gives a task up once four workers have died with it, even in their queue. Jobs with a time limit do that.

    So a task is given up only if the whole run has got no further since it was submitted.
    """

    def __init__(self, saved: Callable[[], object]) -> None:
        self._saved, self._last_saved, self._ended = saved, saved(), 0
        self._at_start: dict[range, tuple[int, object]] = {}

    def note_start(self, members: range) -> None:
        self._at_start[members] = self._ended, self._last_saved

    def note_end(self, members: range) -> None:
        del self._at_start[members]
        self._ended += 1

    def require_since_start(self, members: range) -> None:
        self._last_saved = self._saved()
        if self._at_start[members] == (self._ended, self._last_saved):
            raise OSError(
                "several workers in a row died without finishing a batch or saving a checkpoint. They may be short of "
                "memory, or their time limit may be too short for the interval between checkpoints"
            )


def _result(future: "Future", timeout: float) -> object:
    """A future's result, or `queue.Empty` after the timeout. One that is lost with its worker is computed again."""
    try:
        return future.result(timeout)
    except TimeoutError:
        if future.status == "error":
            raise
        raise queue.Empty from None
    except CancelledError:
        raise OSError("the Dask scheduler cancelled the work, or was lost") from None


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    """A client of the scheduler at `address`."""
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GpuaggError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        yield client
