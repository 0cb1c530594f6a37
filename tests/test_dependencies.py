"""The package declares what it imports, and imports what it declares."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import gpuagg

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]

# The distribution that brings each of these modules.
BROUGHT_BY = {"distributed": "dask", "mpl_toolkits": "matplotlib", "aiohttp": "s3fs", "botocore": "s3fs"}


def names(requirements):
    return {re.match(r"[\w-]+", requirement)[0].replace("-", "_") for requirement in requirements}


def test_the_dependencies_are_the_libraries_that_are_imported():
    modules = set()
    for file in Path(gpuagg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            modules |= {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
            modules |= {node.module} if isinstance(node, ast.ImportFrom) else set()
    tops = {module.split(".")[0] for module in modules} - {"gpuagg", *sys.stdlib_module_names}
    extras = PROJECT["optional-dependencies"]
    assert {BROUGHT_BY.get(top, top) for top in tops} == names(
        PROJECT["dependencies"] + extras["s3"] + extras["view"] + extras["netcdf"]
    )


def test_the_cpu_backend_needs_neither_numba_nor_typed_pointers():
    script = """
import sys
from llvmlite import ir

def gone(*_):
    raise AssertionError("a typed pointer")

sys.modules["numba"] = None
ir.IRBuilder.bitcast = lambda self, value, kind, cast=ir.IRBuilder.bitcast: (
    gone() if isinstance(kind, ir.PointerType) else cast(self, value, kind)
)
ir.types._TypedPointerType.gep = gone

import gpuagg
print(float(gpuagg.run("example1", backend="numba")["mass"][0, -1]))
"""
    # The run's own estimate of its error compiles the other scheme.
    environment = os.environ | {"LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS": "0"}
    assert float(subprocess.check_output([sys.executable, "-c", script], env=environment)) == pytest.approx(2)
