"""`gpuagg.run`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr

from gpuagg.api.running import RunOptions, solve_study
from gpuagg.api.study import Study, checked
from gpuagg.ensemble.executors import Means
from gpuagg.store.location import Location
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
    """Solve the equation of a study for every one of its members.

    Args:
        study: A TOML file's path, a bundled study's name, a dict with the same keys, or a `Study`.
        out: The Zarr store to write: a path, or s3://BUCKET/NAME. If it holds a part of this study, only the rest is
            solved. With None the result stays in memory.
        backend: "cupy", "cpu", "numpy", or "auto" for the first of these that works. "numba" is another name for "cpu".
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
    options = RunOptions(
        out=out,
        means=Means(backend, workers, client),
        overwrite=overwrite,
        reuse=reuse,
        checkpoint=checkpoint,
        progress=progress,
    )
    return solve_study(checked(study), options)
