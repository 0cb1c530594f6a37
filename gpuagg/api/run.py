"""`gpuagg.run`."""

import logging
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import xarray as xr

from gpuagg.api.study import Study, checked
from gpuagg.ensemble.backend_choice import on_this_cpu
from gpuagg.ensemble.checkpointing import USUAL_SECONDS, checked_interval
from gpuagg.ensemble.execute import execute
from gpuagg.ensemble.executors import choose
from gpuagg.ensemble.executors.protocol import explain
from gpuagg.ensemble.plan import make_plan
from gpuagg.ensemble.spot_check import spot_check
from gpuagg.errors import GpuaggWarning, warn
from gpuagg.progress import show_progress
from gpuagg.store import reader
from gpuagg.store.dataset import with_primitive
from gpuagg.store.location import Location
from gpuagg.store.reuse import stores_to_reuse
from gpuagg.store.target import Target
from gpuagg.study.checked import CheckedStudy
from gpuagg.study.source import Source

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: Source | Study,
    out: Location | None = None,
    backend: str = "auto",
    workers: int | None = None,
    client: "Client | None" = None,
    *,
    overwrite: bool = False,
    reuse: Location | Sequence[Location] | None = None,
    checkpoint: float | None = 60,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve  u_t + (Φ'(v) u)_x = A(u)_xx  for every member of a study.

    Args:
        study: A TOML file's path, a bundled study's name, a dict with the same keys, or a `Study`.
        out: The Zarr store to write: a path, or s3://BUCKET/NAME. If it holds a part of this study, only the rest is
            solved. With None the result stays in memory.
        backend: "cupy", "numba", "numpy", or "auto" for the first of these that works.
        workers: The number of local cores, or GPUs, to use; by default, all.
        client: A Dask client, to run on its cluster instead.
        overwrite: Whether to replace a gpuagg store at `out`, whatever it holds.
        reuse: An old store, or a list of them, which are only read. Their members that this study has too are copied
            instead of solved.
        checkpoint: A batch that takes longer saves its state in `out` after every so many seconds; None for never.
        progress: Whether to show how far a long run is. By default, only in a terminal or a notebook.

    Returns:
        `u` (member, time, x), with `v`, the diagnostics, and each member's `status`; or as much of that as the
        study's `output.variables` asks for. If members fail, the
        others still finish, and a `GpuaggWarning` says why. Without `solver.tolerance`, a few members
        are checked, and another warns of an error above 20% of the mass.

    Raises:
        GpuaggError: For bad input, or if no member can be solved. Nothing has been written then.
        OSError: If writing, a GPU or the cluster fails on the way. The same call goes on from there.
    """
    seconds = checked_interval(checkpoint)
    return solve_study(
        checked(study), out, backend, workers, client, overwrite, progress, reuse=reuse, checkpoint=seconds
    )


def solve_study(
    study: CheckedStudy,
    out: Location | None = None,
    backend: str = "auto",
    workers: int | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    progress: bool | None = None,
    estimate_error: bool = True,
    reuse: Location | Sequence[Location] | None = None,
    checkpoint: float = USUAL_SECONDS,
) -> xr.Dataset:
    log = logging.getLogger("gpuagg")
    old_stores = stores_to_reuse(reuse, out)
    with nullcontext() if out is None else Target(out, overwrite) as target:
        earlier = target.earlier(study) if target else None
        with choose(backend, workers, client, study) as executor:
            log.info(explain(executor))
            plan = make_plan(study, executor, earlier, old_stores)
            for sentence in plan.reuse_in_words():
                log.info(sentence)
            with show_progress(int(plan.steps.sum()), plan.members, progress) as advance:
                outcome = execute(plan, executor, target, advance, checkpoint)
        check = spot_check(plan, backend, outcome) if estimate_error else None
    if (failed := outcome.failed).total:
        warn(f"{failed.total:,} of {len(study):,} members failed.\n{failed.explain(study.sweep)}")
    if check:
        log.info(check.summary(study))
        check.warn_if_large(study)
    return (
        with_primitive(reader.in_memory(outcome.contents, outcome.results)) if out is None else reader.open_lazily(out)
    )


def solve_again(study: CheckedStudy, backend: str) -> xr.Dataset:
    """Members of an earlier run on that `backend`, without v. That run has given their warnings."""
    with warnings.catch_warnings(), choose(on_this_cpu(backend), None, None, study) as executor:
        warnings.simplefilter("ignore", GpuaggWarning)
        plan = make_plan(study, executor, solvable=False)
        with show_progress(int(plan.steps.sum()), plan.members, None) as advance:
            outcome = execute(plan, executor, None, advance)
    return reader.in_memory(outcome.contents, outcome.results)
