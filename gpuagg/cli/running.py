"""`gpuagg run`: the plan, the progress and the closing summary."""

import time
from pathlib import Path

from gpuagg.cli.messages import Exit, aligned, count, duration, say, size
from gpuagg.cli.progress import show_progress
from gpuagg.ensemble.estimate import estimate_seconds
from gpuagg.ensemble.execute import execute
from gpuagg.ensemble.executors import choose
from gpuagg.ensemble.executors.cluster import connect
from gpuagg.ensemble.executors.protocol import Executor, backends, explain
from gpuagg.ensemble.plan import Plan, make_plan
from gpuagg.errors import GpuaggError, warn
from gpuagg.store.location import writable
from gpuagg.study.source import parse_override
from gpuagg.study.study import Study

_QUICK_TO_CHECK = 10_000


def run_study(
    source: str,
    out: str | None,
    backend: str,
    workers: int | None,
    scheduler: str | None,
    overrides: list[str],
    dry_run: bool,
    overwrite: bool,
) -> Exit:
    start = time.monotonic()
    study = Study(source, dict(map(parse_override, overrides)))
    store = _target(out, overwrite, dry_run)
    with connect(scheduler) as client, choose(backend, workers, client, len(study)) as executor:
        if backend == "auto":
            say(explain(executor))
        if len(study) > _QUICK_TO_CHECK:
            say(f"Checking {len(study):,} members.")
        plan = make_plan(study, executor)
        if plan.refused.total:
            refused = f"{plan.refused.total:,} of {len(study):,} members cannot be solved"
            warn(f"{refused}.\n{plan.refused.explain(study._sweep)}")
        if store is None:
            print(_forecast(plan, executor))
            return Exit.DONE
        say(f"Solving {count(len(study), 'member')} on {_cells(plan)}, with {_means(plan, executor)}.")
        try:
            with show_progress(int(plan.steps.sum()), len(study)) as progress:
                failed = execute(plan, executor, store, progress).failed
        except OSError as error:
            say(f"error: the run stopped: {error}. Members that are marked done in {out} are complete.")
            return Exit.SOME_FAILED

    took = duration(time.monotonic() - start)
    say(f"{len(study) - failed.total:,} done, {failed.total:,} failed, in {took}. The results are in {out}.")
    if failed.total:
        say(failed.explain(study._sweep))
    return Exit.SOME_FAILED if failed.total else Exit.DONE


def _target(out: str | None, overwrite: bool, dry_run: bool) -> Path | None:
    """Where to write; None for a dry run, which only warns of a path that the real run would refuse."""
    if not dry_run:
        if out is None:
            raise GpuaggError("give the store to write, as in -o out.zarr.")
        return writable(out, overwrite)
    try:
        if out is not None:
            writable(out, overwrite)
    except GpuaggError as error:
        warn(str(error))
    return None


def _cells(plan: Plan) -> str:
    start, end = plan.grid.domain
    return f"{count(plan.grid.cells, 'cell')} from x = {start:g} to {end:g}"


def _means(plan: Plan, executor: Executor) -> str:
    names = " and ".join(backends(executor))
    return f"{names} on {count(min(executor.workers, len(plan.batches)), 'GPU' if names == 'cupy' else 'worker')}"


def _forecast(plan: Plan, executor: Executor) -> str:
    steps = plan.steps[plan.steps > 0] if plan.steps.any() else plan.steps
    each = f"{steps.min():,}" if steps.min() == steps.max() else f"{steps.min():,} to {steps.max():,}"
    return aligned(
        [
            ("members", f"{len(plan.study):,}"),
            ("cells", _cells(plan)),
            ("steps", f"{each} a member, {steps.sum():,} in all"),
            ("saved times", f"{len(plan.study._problem.times):,}"),
            ("store size", f"{size(plan.density_bytes)} before compression"),
            (
                "estimated time",
                f"{duration(estimate_seconds(plan, executor))}, with {_means(plan, executor)}",
            ),
        ]
    )
