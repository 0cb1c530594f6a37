"""Any `dask.distributed` cluster whose workers have gpuagg installed. Each worker picks its own backend."""

import pickle
import pkgutil
import queue
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import gpuagg
from gpuagg.ensemble.backend_choice import Choice
from gpuagg.ensemble.executors.protocol import Input, Result, Task, backends, ignore
from gpuagg.ensemble.executors.remote import Demands, UnfitWorker, aside, run_task, version_fault
from gpuagg.errors import GpuaggError, warn
from gpuagg.study.checked import Problem

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10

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
        self._check_scheduler()
        if not client.nthreads():
            warn("the Dask cluster has no workers yet; the run waits for them.")
            self.call(tuple)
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
        result: Result = self._client.submit(function, pure=False).result()
        return result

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
    ) -> None:
        topic, lock = f"gpuagg-{uuid.uuid4().hex}", threading.Lock()
        waiting = iter(batches)
        running: dict[Any, range] = {}
        heard: dict[range, int] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def hear(event: Any) -> None:
            # Totals, since a task starts again when its worker dies, and its result can overtake a report.
            start, stop, steps = event[1]
            with lock:
                if steps > heard.get(members := range(start, stop), steps):
                    report(members, steps - heard[members])
                    heard[members] = steps

        def submit() -> None:
            for members in islice(waiting, max(4 * self.slots, _FEWEST_SUBMITTED, len(running)) - len(running)):
                heard[members] = 0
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
                (choice, result), members = self._outcome(future), running.pop(future)
                with lock:
                    del heard[members]
                    self._take_note(choice)
                    collect(members, result)
                future.release()
                submit()
        finally:
            with lock:
                heard.clear()
            if self._client.status == "running":
                self._client.cancel(list(running))
                self._client.unsubscribe_topic(topic)

    def _outcome(self, future: Any) -> tuple[Choice, Any]:
        try:
            outcome: tuple[Choice, Any] = self._wait(partial(_result, future))
        except OSError:
            raise
        except Exception:
            # A worker with another version, or none, may not even have been able to read its task.
            self._check_versions()
            raise
        return outcome

    def _take_note(self, choice: Choice) -> None:
        if choice.backend not in backends(self):
            self.choices.append(choice)
            warn(f"a worker that joined the run uses the {choice.backend} backend: {choice.reason}.")

    def _wait(self, get: Callable[..., Any]) -> Any:
        while True:
            with suppress(queue.Empty):
                return get(timeout=1)
            if self._client.status != "running":
                raise OSError("the connection to the Dask scheduler was lost")
            if self._fixed and not self._client.nthreads():
                raise OSError("all workers have died")


def _result(future: Any, timeout: float) -> Any:
    """Like `queue.get`. A result that is lost with its worker is computed again, which takes time."""
    from distributed import KilledWorker

    try:
        return future.result(timeout)
    except TimeoutError:
        if future.status == "error":
            raise
        raise queue.Empty from None
    except KilledWorker:
        raise OSError("several workers died on the same batch; they may be short of memory") from None
    except CancelledError:
        raise OSError("the Dask scheduler cancelled the work, or was lost") from None


@contextmanager
def connect(address: str | None) -> Iterator["Client | None"]:
    """A client of the scheduler at `address`, or None without an address."""
    if address is None:
        yield None
        return
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GpuaggError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        yield client
