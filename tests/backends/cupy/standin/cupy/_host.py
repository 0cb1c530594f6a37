"""Compile CUDA source, unchanged, for this processor, and run its kernels."""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
import threading
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np

HOST = Path(__file__).parents[2] / "host"

_one_launch, _seeds = threading.Lock(), count(1)


def _compile(text, *options):
    folder = Path(os.environ["GPUAGG_CACHE_DIR"], "host")
    path = folder / hashlib.sha256(repr((text, options)).encode()).hexdigest()[:24]
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            command = ["g++", "-std=c++17", "-O1", "-ffp-contract=off", "-U_FORTIFY_SOURCE", "-I", HOST, *options]
            subprocess.run([*command, "-x", "c++", "-", "-o", Path(scratch, "out")], input=text.encode(), check=True)
            os.replace(Path(scratch, "out"), path)
    return path


@cache
def _build(source, runner, *flags):
    kernels = ", ".join(f"DESCRIBE({name})" for name in kernel_names(source))
    text = f'#include "cuda.h"\n{source}\nconst Kernel KERNELS[] = {{{kernels}}};\n'
    return _compile(text, *flags, _compile((HOST / runner).read_text(), "-c", *flags))


def kernel_names(source):
    return re.findall(
        r'^(?:KERNEL\(|extern "C" __global__ void (?:__launch_bounds__\(.*?\) )?)(\w+)', source, re.MULTILINE
    )


@cache
def _library(source):
    library = ctypes.CDLL(_build(source, "fibers.cpp", "-shared", "-fPIC", "-fno-gnu-unique"))
    library.signature.restype = ctypes.c_char_p
    return library


def signature(source, name):
    return _library(source).signature(kernel_names(source).index(name)).decode()


def launch(source, name, blocks, threads, shared_bytes, arguments):
    """`arguments` are NumPy arrays and scalars."""
    values = [np.array(a.ctypes.data if a.ndim else a) for a in arguments]
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    kernel = kernel_names(source).index(name)
    with _one_launch:
        fault = _library(source).launch(kernel, blocks, threads, shared_bytes, pointers, next(_seeds))
    assert not fault, ["deadlock", "a write past the shared memory"][fault - 1]


def launch_sanitized(sanitizer, source, name, blocks, threads, shared_bytes, arguments):
    program = _build(source, "threads.cpp", "-O0", "-pthread", f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all")
    arrays = {id(a): a for a in arguments if a.ndim}
    given = b"".join(
        np.array([a.nbytes, list(arrays).index(id(a)) if a.ndim else -1]).tobytes() + a.tobytes() for a in arguments
    )
    # Older sanitizers crash where the kernel places memory very randomly.
    fixed = ["setarch", "-R"] if _can_fix_addresses() else []
    sizes = map(str, (kernel_names(source).index(name), blocks, threads, shared_bytes))
    options = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0"}
    ran = subprocess.run([*fixed, program, *sizes], input=given, capture_output=True, env=os.environ | options)
    assert ran.returncode == 0, ran.stderr.decode()[:3000]
    offset = 0
    for array in arrays.values():
        array.flat = np.frombuffer(ran.stdout, array.dtype, array.size, offset)
        offset += array.nbytes


@cache
def _can_fix_addresses():
    return shutil.which("setarch") and not subprocess.run(["setarch", "-R", "true"], capture_output=True).returncode
