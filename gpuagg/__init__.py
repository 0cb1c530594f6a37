"""Parameter ensembles of aggregation equations,  u_t + (c u)_x = A(u)_xx + g.

The names in `__all__` are the public interface; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuagg.errors import GpuaggError, GpuaggWarning, NoSteadyState

if TYPE_CHECKING:
    from gpuagg.api.converge import converge
    from gpuagg.api.fit import fit
    from gpuagg.api.history import history
    from gpuagg.api.open import open
    from gpuagg.api.run import run
    from gpuagg.api.sensitivity import sensitivity
    from gpuagg.api.steady_groups import steady_groups
    from gpuagg.api.study import Study
    from gpuagg.plot.drawing import draw
    from gpuagg.viewer.viewing import view

__version__ = "0.3.0"
__all__ = [
    "GpuaggError",
    "GpuaggWarning",
    "NoSteadyState",
    "Study",
    "converge",
    "draw",
    "fit",
    "history",
    "open",
    "run",
    "sensitivity",
    "steady_groups",
    "view",
]

# Imported on first use, so that `gpuagg --help` does not wait for NumPy, Zarr and Dask.
_HOMES = {
    "run": "gpuagg.api.run",
    "open": "gpuagg.api.open",
    "history": "gpuagg.api.history",
    "Study": "gpuagg.api.study",
    "converge": "gpuagg.api.converge",
    "sensitivity": "gpuagg.api.sensitivity",
    "fit": "gpuagg.api.fit",
    "draw": "gpuagg.plot.drawing",
    "steady_groups": "gpuagg.api.steady_groups",
    "view": "gpuagg.viewer.viewing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuagg' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
