"""`gpuagg run`: the plan, the progress and the closing summary."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import numpy as np

from gpuagg.cli.facts import variables_in_words
from gpuagg.cli.messages import Exit, aligned, count, how_to_go_on
from gpuagg.cli.stopping import Interruption
from gpuagg.ensemble.checkpointing import checked_interval
from gpuagg.ensemble.estimate import estimate_seconds, warn_if_too_large
from gpuagg.ensemble.execute import execute
from gpuagg.ensemble.executors import choose
from gpuagg.ensemble.executors.cluster import connect
from gpuagg.ensemble.executors.protocol import Executor, backends, explain
from gpuagg.ensemble.parts import members_of_part
from gpuagg.ensemble.plan import Plan, make_plan
from gpuagg.ensemble.spot_check import spot_check
from gpuagg.errors import GpuaggError, size_in_words, warn
from gpuagg.printing import say, show
from gpuagg.progress import duration, show_progress
from gpuagg.store.reuse import stores_to_reuse
from gpuagg.store.target import Earlier, Target
from gpuagg.study.checked import CheckedStudy, check_study
from gpuagg.study.source import parse_overrides
from gpuagg.study.table import Table

_QUICK_TO_CHECK = 10_000


@dataclass(frozen=True)
class RunOptions:
    """The options of `gpuagg run`, as given."""

    out: str | None
    backend: str
    workers: int | None
    scheduler: str | None
    overrides: list[str]
    dry_run: bool
    overwrite: bool
    reuse: list[str]
    checkpoint: float
    part: str | None


def run_study(source: str, options: RunOptions, interruption: Interruption) -> Exit:
    start, out = time.monotonic(), options.out
    study = check_study(source, parse_overrides(options.overrides))
    if out is None and not options.dry_run:
        raise GpuaggError("give the store to write, as in -o out.zarr.")
    checkpoint, old_stores = checked_interval(options.checkpoint), stores_to_reuse(options.reuse, out)
    part = None if options.part is None else members_of_part(options.part, len(study))
    with ExitStack() as stack:
        target = None if options.dry_run or out is None else stack.enter_context(Target(out, options.overwrite))
        earlier = target.earlier(study) if target else _peek(study, out, options.overwrite)
        client = stack.enter_context(connect(options.scheduler))
        executor = stack.enter_context(choose(options.backend, options.workers, client, study))
        if len(study) > _QUICK_TO_CHECK:
            say(f"Checking {len(study):,} members.")
        plan = make_plan(study, executor, earlier, old_stores, part=part)
        _announce(plan, executor, options, part)
        if target is None:
            show(_forecast(plan, executor))
            with suppress(GpuaggError):  # of which _peek has warned
                warn_if_too_large(plan, executor, Target(out or "out.zarr", options.overwrite))
            return Exit.DONE
        if to_solve := plan.members - plan.reused - plan.survey.refused.total:
            say(f"Solving {count(to_solve, 'member')} on {_cells(plan)}, with {_means(plan, executor)}.")
        interruption.advice, interruption.saves = how_to_go_on(out, options.overwrite), math.isfinite(checkpoint)
        try:
            with show_progress(int(plan.steps.sum()), plan.members, True) as progress:
                outcome = execute(plan, executor, target, progress, checkpoint)
            interruption.saves = False
            check = spot_check(plan, options.backend, outcome)
        except OSError as error:
            say(f"error: the run stopped: {str(error).removesuffix('.')}. {interruption.advice}")
            return Exit.SOME_FAILED
        except KeyboardInterrupt:
            interruption.advice = how_to_go_on(out, options.overwrite, len(target.progress_marks()))
            raise

    failed = outcome.failed
    took = duration(time.monotonic() - start)
    say(f"{outcome.done.sum():,} done, {failed.total:,} failed, in {took}. The results are in {out}.")
    if check:
        say(check.summary(study))
        check.warn_if_large(study)
    if failed.total:
        say(failed.explain(study.sweep))
    return Exit.SOME_FAILED if failed.total else Exit.DONE


def _announce(plan: Plan, executor: Executor, options: RunOptions, part: range | None) -> None:
    """Say which members are refused, kept and reused, and which backend takes the others."""
    study, refused = plan.study, plan.survey.refused
    if part:
        say(f"Part {options.part} has the members {part[0]:,} to {part[-1]:,}, of {len(study):,}.")
    if refused.total:
        warn(f"{refused.total:,} of {len(study):,} members cannot be solved.\n{refused.explain(study.sweep)}")
    if plan.earlier:
        checkpoints, kept = plan.earlier.checkpoints, np.count_nonzero(plan.kept_status)
        under_way = f", and {count(checkpoints, 'checkpoint')}" * bool(checkpoints)
        say(f"Resuming: {options.out} has {kept:,} of {count(len(study), 'member')}{under_way}.")
    for sentence in plan.reuse_in_words():
        say(sentence)
    if options.backend == "auto" and plan.batches:
        say(explain(executor))


def _peek(study: CheckedStudy, out: str | None, overwrite: bool) -> Earlier | None:
    """A dry run takes no lock, and only warns of a store that the real run would refuse."""
    try:
        return None if out is None else Target(out, overwrite).earlier(study)
    except GpuaggError as error:
        warn(str(error))
        return None


def _cells(plan: Plan) -> str:
    start, end = plan.grid.domain
    return (
        f"{count(plan.grid.cells, 'cell')} from x = {start:g} to {end:g}{', between walls' * plan.study.problem.walls}"
    )


def _means(plan: Plan, executor: Executor) -> str:
    names = " and ".join(backends(executor))
    return f"{names} on {count(min(executor.workers, len(plan.batches)), 'GPU' if names == 'cupy' else 'worker')}"


def _columns(table: Table) -> Iterator[tuple[str, str]]:
    lines = "" if table.lines is None else f", lines {table.lines[0]:,} to {table.lines[-1]:,}"
    yield "table", f"{table.source}: {count(table.rows, 'row')}{lines}"
    for name, values in table.columns.items():
        yield f"  {name}", f"from {values.min():g} to {values.max():g}, in {table.origins[name]}"


def _store_size(plan: Plan) -> str:
    if "u" not in plan.sizes:
        return f"{size_in_words(plan.bytes_to_write)} before compression"
    rest = plan.bytes_to_write - plan.sizes["u"]
    return f"{size_in_words(plan.sizes['u'])} before compression for u, and {size_in_words(rest)} for the rest"


def _forecast(plan: Plan, executor: Executor) -> str:
    steps = plan.steps[plan.steps > 0] if plan.steps.any() else plan.steps
    each = f"{steps.min():,}" if steps.min() == steps.max() else f"{steps.min():,} to {steps.max():,}"
    return aligned(
        [
            ("members", f"{plan.members:,}" + f", of which {plan.reused:,} are reused" * bool(plan.reused)),
            *(row for table in (plan.study.points, plan.study.sweep.table) if table for row in _columns(table)),
            ("cells", _cells(plan)),
            ("steps", f"{'about ' * bool(plan.study.problem.particles)}{each} a member, {steps.sum():,} in all"),
            ("saved times", f"{len(plan.study.problem.times):,}"),
            ("variables", variables_in_words(plan.study.brief())),
            ("store size", _store_size(plan)),
            (
                "estimated time",
                f"{duration(estimate_seconds(plan, executor))}, with {_means(plan, executor)}",
            ),
        ]
    )
