"""Choose a backend by name, and keep one of each for a model."""

import threading
from importlib import import_module

from gpuagg.backends.protocol import Backend
from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.model.model import Model

_CLASSES = {"numba": "NumbaBackend", "numpy": "NumpyBackend"}
_NAMES = ("auto", "cupy", *_CLASSES)

# Threads that start together wait for one compilation.
_lock = threading.Lock()


def resolve(name: str) -> str:
    """The available backend that `name` stands for."""
    if name not in _NAMES:
        raise GpuaggError(
            f"unknown backend {name!r}; choose from {', '.join(_NAMES)}.{did_you_mean(str(name), _NAMES)}"
        )
    if name == "cupy":
        raise GpuaggError("the cupy backend is not in this version, which runs on the CPU; use numba or auto.")
    if name == "numpy":
        return name
    try:
        import_module("numba")
    except (ImportError, OSError) as error:
        if name == "numba":
            raise GpuaggError(f"the numba backend is unavailable: {error}.") from None
        warn(f"Numba is unavailable ({error}), so the much slower numpy backend is used.")
        return "numpy"
    return "numba"


def load(name: str, model: Model) -> Backend:
    with _lock:
        backend: Backend = getattr(import_module(f"gpuagg.backends.{name}"), _CLASSES[name])(model)
    return backend
