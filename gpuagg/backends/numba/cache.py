"""Compile a Numba function once, and keep the machine code on disk for the next."""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from pathlib import Path
from types import ModuleType

import numba


def cache_folder() -> Path:
    if chosen := os.environ.get("GPUAGG_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "gpuagg"


@cache
def compiled(precision: str) -> Callable[..., None]:
    """The function `advance` of `kernel.py`."""
    # Numba would notice a change in this one file only, so the name follows all that is compiled into it.
    texts = {path.name: path.read_bytes() for path in files(__package__).iterdir() if path.name.endswith(".py")}
    source = f"{texts['kernel.py'].decode()}\nPRECISION = {precision!r}\n"
    name = "gpuagg_kernel_" + hashlib.sha256(repr((source, sorted(texts.items()))).encode()).hexdigest()[:24]
    try:
        path = _save(source, cache_folder() / name)
    except (OSError, RuntimeError):
        return _compile(source, name, None)
    try:
        return _compile(source, name, path)
    except Exception:
        # A damaged or unwritable cache can fail in any way; a fault in the kernel will show again here.
        shutil.rmtree(path.parent, ignore_errors=True)
        return _compile(source, name, None)


def _save(source: str, folder: Path) -> Path:
    """Numba ties its cache to a source file's date, so the file is written once, and whole."""
    path = folder / "kernel.py"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=folder, delete=False) as file:
            file.write(source)
        os.replace(file.name, path)
    return path


def _compile(source: str, name: str, path: Path | None) -> Callable[..., None]:
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, str(path or f"<{name}>"), "exec"), module.__dict__)
    jit = numba.njit(
        module.signature(getattr(numba, module.PRECISION)),
        nogil=True,
        error_model="numpy",
        no_cfunc_wrapper=True,
        _nrt=False,
        cache=path is not None,
    )
    kernel: Callable[..., None] = jit(module.advance)
    return kernel
