"""Parameter ensembles of the aggregation equation  u_t + (Φ'(v) u)_x = A(u)_xx.

The names in `__all__` are the public interface; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuagg.errors import GpuaggError, GpuaggWarning, NoSteadyState

if TYPE_CHECKING:
    from gpuagg.api import run
    from gpuagg.convergence import converge
    from gpuagg.plot.drawing import draw
    from gpuagg.steady import steady_groups
    from gpuagg.store.reader import open
    from gpuagg.study.study import Study

__version__ = "0.1.0"
__all__ = ["GpuaggError", "GpuaggWarning", "NoSteadyState", "Study", "converge", "draw", "open", "run", "steady_groups"]

# Imported on first use, so that `gpuagg --help` does not wait for NumPy, Zarr and Dask.
_HOMES = {
    "run": "gpuagg.api",
    "open": "gpuagg.store.reader",
    "Study": "gpuagg.study.study",
    "converge": "gpuagg.convergence",
    "draw": "gpuagg.plot.drawing",
    "steady_groups": "gpuagg.steady",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuagg' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
