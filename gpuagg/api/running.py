"""The sequence of a run, for `gpuagg.run` and for the command line: lock the store, plan, solve, and check."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import xarray as xr

from gpuagg.ensemble.backend_choice import on_this_cpu
from gpuagg.ensemble.checkpointing import USUAL_SECONDS, checked_interval
from gpuagg.ensemble.estimate import estimate_seconds, warn_if_too_large
from gpuagg.ensemble.execute import Outcome, execute
from gpuagg.ensemble.executors import Means, choose
from gpuagg.ensemble.executors.protocol import Executor, backends, explain
from gpuagg.ensemble.parts import members_of_part
from gpuagg.ensemble.plan import Plan, make_plan
from gpuagg.ensemble.spot_check import SpotCheck, spot_check
from gpuagg.errors import GpuaggError, GpuaggWarning, warn
from gpuagg.progress import show_progress
from gpuagg.store import reader
from gpuagg.store.dataset import with_primitive
from gpuagg.store.location import Location
from gpuagg.store.reuse import stores_to_reuse
from gpuagg.store.target import Earlier, Target
from gpuagg.study.checked import CheckedStudy


@dataclass(frozen=True)
class RunOptions:
    """The options of `gpuagg.run`, as given, and these.

    Attributes:
        part: "K/N", to solve only the K-th of N parts.
        dry_run: Whether only to plan. No lock is taken then.
        estimates_error: Whether to end with the spot check.
        must_be_solvable: Whether it is an error if no member can be solved.
    """

    out: Location | None = None
    means: Means = field(default_factory=Means)
    overwrite: bool = False
    reuse: Location | Sequence[Location] | None = None
    checkpoint: float | None = USUAL_SECONDS
    progress: bool | None = None
    part: str | None = None
    dry_run: bool = False
    estimates_error: bool = True
    must_be_solvable: bool = True


class Finished(NamedTuple):
    outcome: Outcome
    check: SpotCheck | None


@dataclass(frozen=True)
class PlannedRun:
    """A run whose store is locked, whose workers are ready, and of which nothing has been written."""

    plan: Plan
    options: RunOptions
    part: range | None
    executor: Executor
    target: Target | None

    @property
    def backends(self) -> list[str]:
        return backends(self.executor)

    @property
    def workers_used(self) -> int:
        return min(self.executor.workers, len(self.plan.batches))

    def why_these_backends(self) -> str:
        return explain(self.executor)

    def estimate_seconds(self) -> float:
        return estimate_seconds(self.plan, self.executor)

    def warn_if_disk_is_too_small(self) -> None:
        """Warn in a dry run if the store would not fit. One that cannot be written has been warned of already."""
        with suppress(GpuaggError):
            warn_if_too_large(self.plan, self.executor, Target(self.options.out or "out.zarr", self.options.overwrite))

    def checkpoints(self) -> int:
        """How many batches have saved their work under way."""
        return len(self.target.progress_marks()) if self.target else 0

    def carry_out(self) -> Finished:
        plan, options = self.plan, self.options
        with show_progress(int(plan.steps.sum()), plan.members, options.progress) as advance:
            outcome = execute(plan, self.executor, self.target, advance, checked_interval(options.checkpoint))
        outcome.warn_of_undefined_integrals(plan.study)
        return Finished(outcome, spot_check(plan, options.means.backend, outcome) if options.estimates_error else None)


@contextmanager
def planned_run(study: CheckedStudy, options: RunOptions) -> Iterator[PlannedRun]:
    """Check the options and all members. Raises `GpuaggError` for bad input, before anything is written."""
    checked_interval(options.checkpoint)
    old_stores = stores_to_reuse(options.reuse, options.out)
    part = None if options.part is None else members_of_part(options.part, len(study))
    with ExitStack() as stack:
        target, earlier = None, None
        if options.out is not None and options.dry_run:
            earlier = _peek(study, options.out, options.overwrite)
        elif options.out is not None:
            target = stack.enter_context(Target(options.out, options.overwrite))
            earlier = target.earlier(study)
        executor = stack.enter_context(choose(options.means, study))
        plan = make_plan(study, executor, earlier, old_stores, solvable=options.must_be_solvable, part=part)
        yield PlannedRun(plan, options, part, executor, target)


def solve_study(study: CheckedStudy, options: RunOptions) -> xr.Dataset:
    """The whole run as Python sees it: with a log, with warnings, and with its result as a dataset."""
    log = logging.getLogger("gpuagg")
    with planned_run(study, options) as run:
        for sentence in (run.why_these_backends(), *run.plan.reuse_in_words()):
            log.info(sentence)
        outcome, check = run.carry_out()
    if outcome.failed.total:
        warn(f"{outcome.failed.total:,} of {len(study):,} members failed.\n{outcome.failed.explain(study.sweep)}")
    if check:
        log.info(check.summary(study))
        check.warn_if_large(study)
    if options.out is None:
        return with_primitive(reader.in_memory(outcome.contents, outcome.results))
    return reader.open_lazily(options.out)


def solve_again(study: CheckedStudy, backend: str) -> xr.Dataset:
    """Members of an earlier run on that `backend`, solved on this CPU, without v. That run has given their warnings."""
    options = RunOptions(means=Means(on_this_cpu(backend)), estimates_error=False, must_be_solvable=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GpuaggWarning)
        with planned_run(study, options) as run:
            outcome = run.carry_out().outcome
    return reader.in_memory(outcome.contents, outcome.results)


def _peek(study: CheckedStudy, out: Location, overwrite: bool) -> Earlier | None:
    """What earlier runs have left. A dry run only warns of a store that the real run would refuse."""
    try:
        return Target(out, overwrite).earlier(study)
    except GpuaggError as error:
        warn(str(error))
        return None
