"""The manual's recipes work: each is applied to the one file that it names, in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuagg
from tests.support.studies import study

ROOT = Path(__file__).parents[1]
RECIPES = (ROOT / "docs/method/development.md").read_text(encoding="utf-8")

SCRIPT = """
import sys, warnings, gpuagg
warnings.simplefilter("ignore")
old = gpuagg.open("old.zarr").attrs["study"]
wanted = old | {"output": {"variables": ["u", "occupied"], "integrals": {"bits": "log2(8) * u"}}}
for backend in ("cpu", "numpy"):
    gpuagg.run(wanted, backend + ".zarr", backend)

warnings.simplefilter("error")
warnings.filterwarnings("ignore", "the grid is too coarse")
gpuagg.run(old, "old.zarr")
gpuagg.run(old, "same.zarr", reuse="old.zarr")
gpuagg.run(wanted, "reused.zarr", reuse="old.zarr")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extended")
    source = study("0", "0.1 * u", initial={"blocks": [[0, 1, "h"]]}, dx=0.05, end=0.1, sweep={"grid": {"h": [2, 3]}})
    gpuagg.run(source, folder / "old.zarr")

    package = shutil.copytree(ROOT / "gpuagg", folder / "gpuagg")
    with (package / "diagnostics/catalogue.py").open("a", encoding="utf-8") as catalogue:
        catalogue.write("\n\n" + re.search(r"```python\n(@diagnostic.*?)```", RECIPES, re.DOTALL)[1])
    operations, row = package / "model/operations.py", re.search(r'`("log2": .*?)`', RECIPES)[1]
    extended = operations.read_text(encoding="utf-8").replace("ABBREVIATIONS = {", "ABBREVIATIONS = {" + row + ", ")
    operations.write_text(extended, encoding="utf-8")

    subprocess.run([sys.executable, "-c", SCRIPT], cwd=folder, env=os.environ | {"PYTHONPATH": "."}, check=True)
    return folder


def test_a_new_diagnostic_and_a_new_function_take_one_file_each(folder):
    for name in ("cpu", "numpy", "reused"):
        result = gpuagg.open(folder / f"{name}.zarr")
        np.testing.assert_allclose(result.occupied, 0.05 * (result.u > 1).sum("x"), rtol=1e-14)
        np.testing.assert_allclose(result.occupied.isel(time=0), 1, rtol=1e-14)
        np.testing.assert_allclose(result.bits.isel(time=-1), [6, 9], rtol=1e-13)
    assert "occupied" not in gpuagg.open(folder / "same.zarr")
