"""What `gpuagg run` prints: the plan or the forecast, and the closing summary."""

import math
import time
from collections.abc import Iterator

import numpy as np

from gpuagg.api.running import Finished, PlannedRun, RunOptions, planned_run
from gpuagg.cli.facts import BOUNDARIES_IN_WORDS, variables_in_words
from gpuagg.cli.messages import Exit, aligned, count, how_to_go_on
from gpuagg.cli.stopping import Interruption
from gpuagg.ensemble.plan import Plan
from gpuagg.errors import GpuaggError, size_in_words, warn
from gpuagg.printing import say, show
from gpuagg.progress import duration
from gpuagg.study.checked import CheckedStudy
from gpuagg.study.table import Table

# With more members, checking them takes long enough to say so.
_QUICK_TO_CHECK = 10_000


def run_study(study: CheckedStudy, options: RunOptions, interruption: Interruption) -> Exit:
    start = time.monotonic()
    if options.out is None and not options.dry_run:
        raise GpuaggError("give the store to write, as in -o out.zarr.")
    if len(study) > _QUICK_TO_CHECK:
        say(f"Checking {len(study):,} members.")
    with planned_run(study, options) as run:
        _announce(run)
        if options.dry_run:
            show(_forecast(run))
            run.warn_if_disk_is_too_small()
            return Exit.DONE
        finished = _carry_out(run, interruption)
    if finished is None:
        return Exit.SOME_FAILED

    (outcome, check), failed = finished, finished.outcome.failed
    took = duration(time.monotonic() - start)
    say(f"{outcome.done.sum():,} done, {failed.total:,} failed, in {took}. The results are in {options.out}.")
    if check:
        say(check.summary(study))
        check.warn_if_large(study)
    if failed.total:
        say(failed.explain(study.sweep))
    return Exit.SOME_FAILED if failed.total else Exit.DONE


def _carry_out(run: PlannedRun, interruption: Interruption) -> Finished | None:
    """Solve, and say how to go on if the run stops. Returns None after a fault of the disk, a GPU or the cluster."""
    plan, options = run.plan, run.options
    if to_solve := plan.members - plan.reused - plan.survey.refused.total:
        say(f"Solving {count(to_solve, 'member')} on {_cells(plan)}, with {_means(run)}.")
    interruption.advice = how_to_go_on(options.out, options.overwrite)
    interruption.saves = math.isfinite(options.checkpoint or math.inf)
    try:
        return run.carry_out()
    except OSError as error:
        say(f"error: the run stopped: {str(error).removesuffix('.')}. {interruption.advice}")
        return None
    except KeyboardInterrupt:
        interruption.advice = how_to_go_on(options.out, options.overwrite, run.checkpoints())
        raise


def _announce(run: PlannedRun) -> None:
    """Say which members are refused, kept and reused, and which backend takes the others."""
    plan, options = run.plan, run.options
    study, refused = plan.study, plan.survey.refused
    if run.part:
        say(f"Part {options.part} has the members {run.part[0]:,} to {run.part[-1]:,}, of {len(study):,}.")
    if refused.total:
        warn(f"{refused.total:,} of {len(study):,} members cannot be solved.\n{refused.explain(study.sweep)}")
    if plan.earlier:
        checkpoints, kept = plan.earlier.checkpoints, np.count_nonzero(plan.kept_status)
        under_way = f", and {count(checkpoints, 'checkpoint')}" if checkpoints else ""
        say(f"Resuming: {options.out} has {kept:,} of {count(len(study), 'member')}{under_way}.")
    for sentence in plan.reuse_in_words():
        say(sentence)
    if options.means.backend == "auto" and plan.batches:
        say(run.why_these_backends())


def _forecast(run: PlannedRun) -> str:
    plan, study = run.plan, run.plan.study
    reused = f", of which {plan.reused:,} are reused" if plan.reused else ""
    tables = [table for table in (study.points, study.sweep.table) if table]
    return aligned(
        [
            ("members", f"{plan.members:,}{reused}"),
            *(row for table in tables for row in _columns(table)),
            ("cells", _cells(plan)),
            ("steps", _steps(plan)),
            ("saved times", f"{len(study.problem.times):,}"),
            ("variables", variables_in_words(study.brief())),
            ("store size", _store_size(plan)),
            ("estimated time", f"{duration(run.estimate_seconds())}, with {_means(run)}"),
        ]
    )


def _cells(plan: Plan) -> str:
    start, end = plan.grid.domain
    walls = BOUNDARIES_IN_WORDS[plan.study.keys.grid.boundary]
    return f"{count(plan.grid.cells, 'cell')} from x = {start:g} to {end:g}{walls}"


def _means(run: PlannedRun) -> str:
    names = " and ".join(run.backends)
    return f"{names} on {count(run.workers_used, 'GPU' if names == 'cupy' else 'worker')}"


def _steps(plan: Plan) -> str:
    steps = plan.steps[plan.steps > 0] if plan.steps.any() else plan.steps
    each = f"{steps.min():,}" if steps.min() == steps.max() else f"{steps.min():,} to {steps.max():,}"
    return f"{'' if plan.scheme.knows_its_steps else 'about '}{each} a member, {steps.sum():,} in all"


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
