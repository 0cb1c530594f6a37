"""Decide the window and the batches of a run."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuagg import limits
from gpuagg.arrays import Integers, Mask
from gpuagg.ensemble.batching import batch_size, updates_a_step
from gpuagg.ensemble.executors.protocol import Executor, backends, cut
from gpuagg.ensemble.solve import Surveyed
from gpuagg.ensemble.survey import FEWEST_MEMBERS, MOST_MEMBERS, Survey, Surveyor
from gpuagg.errors import GpuaggError, warn
from gpuagg.marching.march import Schedule
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import scheme_of
from gpuagg.schemes.scheme import Scheme
from gpuagg.status import Status
from gpuagg.store.layout import Tiling, Variable, predates_tails, results_of, shape_of
from gpuagg.store.location import Location
from gpuagg.store.reuse import NotReusable, Reuse, find_reusable
from gpuagg.store.target import Earlier
from gpuagg.study.checked import CheckedStudy, Problem

# So many chunks along time are one part of a history. Each part of a history has a fixed cost, and ends with members
# that wait for each other.
_CHUNKS_AT_ONCE_WITHOUT_U = 4


@dataclass(frozen=True)
class Plan:
    """`batches` are those still to be solved, and only their `wanted` members are in the `survey`.

    Of these, those in `reuses` are copied, each from one store, and have no steps.
    """

    study: CheckedStudy
    grid: Grid
    tiling: Tiling
    batches: list[range]
    wanted: Mask
    survey: Survey
    earlier: Earlier | None
    reuses: list[Reuse]

    @property
    def members(self) -> int:
        return int(self.wanted.sum())

    @cached_property
    def kept_status(self) -> Integers:
        """The status that earlier runs have left, which is pending for the members that are wanted."""
        status = self.earlier.inventory.status if self.earlier else np.zeros(len(self.study), np.int8)
        return np.where(self.wanted, np.int8(Status.PENDING), status)

    @property
    def reused(self) -> int:
        return sum(len(reuse.members) for reuse in self.reuses)

    def reuse_in_words(self) -> Iterator[str]:
        """A sentence on what is reused, for each old store."""
        for reuse in self.reuses:
            members = f"{len(self.study):,} member{'s' * (len(self.study) > 1)}"
            yield f"Reusing {len(reuse.members):,} of {members} from {reuse.store}."

    @property
    def steps(self) -> Integers:
        return self.survey.steps

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return results_of(self.study.brief())

    @property
    def schedule(self) -> Schedule:
        problem = self.study.problem
        chunks = 1 if "u" in self.variables or problem.tolerance else _CHUNKS_AT_ONCE_WITHOUT_U
        at_once = min(chunks * self.tiling.chunk[1], len(problem.times))
        return Schedule(self.grid, problem.times, tuple(self.variables), at_once, problem.integrals)

    @property
    def scheme(self) -> Scheme:
        return scheme_of(self.study.problem)

    @property
    def sizes(self) -> dict[str, int]:
        """The bytes to write of each variable, before compression."""
        counts = self.members, len(self.study.problem.times), self.grid.cells
        return {
            name: math.prod(shape_of(v, *counts)) * np.dtype(v.dtype).itemsize for name, v in self.variables.items()
        }

    @property
    def bytes_to_write(self) -> int:
        return sum(self.sizes.values())

    def surveyed(self, members: range) -> Surveyed:
        rows = slice(members.start, members.stop)
        copies = [found for reuse in self.reuses if (found := reuse.copies(members, self.grid))]
        return Surveyed(
            self.study.sweep.values(members),
            self.wanted[rows],
            self.survey.status[rows],
            self.survey.bounds.take(rows),
            copies,
        )


def make_plan(
    study: CheckedStudy,
    executor: Executor,
    earlier: Earlier | None = None,
    old_stores: Sequence[Location] = (),
    *,
    solvable: bool = True,
    part: range | None = None,
) -> Plan:
    """The plan for all members, or for those of a `part`. Members that cannot be solved will fail alone.

    Raises `GpuaggError` if the study must be `solvable` and no member is.
    """
    problem, part = study.problem, part or range(len(study))
    offers = []
    for store in old_stores:
        with _unless_useless(store):
            offers.append(find_reusable(study, store))

    wanted = _wanted(len(study), part, earlier)
    find_window, is_whole = not (earlier or problem.domain), bool(wanted.all())
    found = _survey(study, executor, wanted, find_window and is_whole)
    # All parts get the whole study's window, so that their results are those of a single run.
    whole = _survey(study, executor, np.ones_like(wanted), True) if find_window and not is_whole else found
    if solvable and not earlier and whole.refused.total == len(study):
        raise GpuaggError(whole.refused.explain(study.sweep))
    start, end = problem.domain or (whole.start, whole.end)
    grid = earlier.skeleton.grid if earlier else Grid.covering(start, end, problem.dx)

    reuses = _share_out(offers, wanted & (found.status == Status.PENDING), found, grid, study)
    for reuse in reuses:
        found.steps[reuse.members] = 0
    tiling = earlier.skeleton.tiling if earlier else _tiling(problem, executor, found, part, grid)
    batches = [batch for batch in cut(len(study), tiling.batch) if wanted[batch.start : batch.stop].any()]
    _warn_of_doubts(study, found, grid)
    # The costliest go first, so that cheap ones fill the gaps at the end.
    batches.sort(key=lambda batch: -np.sum(found.steps[batch.start : batch.stop]))
    return Plan(study, grid, tiling, batches, wanted, found, earlier, reuses)


def _wanted(members: int, part: range, earlier: Earlier | None) -> Mask:
    """The members to solve. A batch is written as a whole, so its members from another part are solved again."""
    in_part = np.zeros(members, bool)
    in_part[part.start : part.stop] = True
    if earlier is None:
        return in_part
    is_pending, size = earlier.inventory.status == Status.PENDING, earlier.skeleton.tiling.batch
    is_unfinished = np.logical_or.reduceat(in_part & is_pending, range(0, members, size))
    return np.repeat(is_unfinished, size)[:members] & (in_part | ~is_pending)


def _survey(study: CheckedStudy, executor: Executor, wanted: Mask, find_window: bool) -> Survey:
    """Survey the wanted members, with neighbours together, since each task has a fixed cost."""
    found, size = Survey.empty(len(study)), _survey_size(int(wanted.sum()), executor)
    stretches = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2).tolist()
    tasks = [range(first, min(first + size, stop)) for start, stop in stretches for first in range(start, stop, size)]
    executor.run(Surveyor(study.problem, executor.backend, find_window), tasks, study.sweep.values, found.merge)
    return found


def _survey_size(members: int, executor: Executor) -> int:
    """The members of one task of the survey: many, as long as every core has a task."""
    share = math.ceil(members / max(executor.slots, executor.most_workers))
    return min(max(share, FEWEST_MEMBERS), MOST_MEMBERS)


def _tiling(problem: Problem, executor: Executor, found: Survey, part: range, grid: Grid) -> Tiling:
    updates = found.steps[part.start : part.stop] * float(updates_a_step(problem, grid.cells))
    nodes = max(grid.cells, found.initial_nodes)
    size = batch_size(updates, nodes, backends(executor)[0], workers=executor.most_workers, slots=executor.slots)
    return Tiling.of(size, len(problem.times), grid.cells)


def _share_out(offers: list[Reuse], is_wanted: Mask, found: Survey, grid: Grid, study: CheckedStudy) -> list[Reuse]:
    """Take each wanted member from the first store that has it, and whose mass fits the window."""
    reuses, is_wanted = [], is_wanted.copy()
    for offer in offers:
        offer = offer.only(is_wanted)
        if predates_tails(offer.old.attrs) and (outdated := found.deep_tails[offer.members]).any():
            warn(
                f"{offer.store} is from an older gpuagg, which overlooked that thin tails push the groups of "
                f"{outdated.sum():,} of its members. These are solved again."
            )
            offer = offer.only(~found.deep_tails)
        with _unless_useless(offer.store):
            reuses.append(offer.within(grid, study))
            is_wanted[reuses[-1].members] = False
    return reuses


@contextmanager
def _unless_useless(store: Location) -> Iterator[None]:
    """A store that has nothing to give ends the block with a warning."""
    try:
        yield
    except NotReusable as reason:
        warn(f"no member of {store} can be reused: {reason}")


def _warn_of_doubts(study: CheckedStudy, found: Survey, grid: Grid) -> None:
    def among(members: int) -> str:
        return f" in {members:,} of {len(study):,} members" if len(study) > 1 else ""

    if found.may_collapse:
        warn(
            f"the diffusion A is bounded or zero{among(found.may_collapse)}. The theory needs A to grow without "
            "limit: the mass may collapse into one cell, whose density then depends on grid.dx."
        )
    if found.unheld:
        unit = scheme_of(study.problem).unit
        remedy = f"Use solver.{unit} = {found.holding:.0f} or more, or solver.tolerance in its place."
        if math.isinf(found.holding):
            remedy = f'Nor can the limit of {limits.PARTICLES:,}: smooth the data, or use solver.scheme = "eo".'
        warn(
            f"{study.problem.resolution:,} {unit} cannot hold the initial data{among(found.unheld)}: "
            f"they lose gaps or peaks of it, or levels at which groups part. {remedy}"
        )
    if study.problem.precision == "float32" and grid.cells > limits.FLOAT32_CELLS:
        warn(
            f"the window has {grid.cells:,} cells. Beyond {limits.FLOAT32_CELLS:,}, the round-off of "
            'float32 can outweigh what the fine grid gains; use solver.precision = "float64".'
        )
