"""Single constructs, with the values that Python's reference gives them, and those that are refused."""

import math
import re
import sys
import textwrap

import numpy as np
import pytest

from gpuagg.compiler.llvm.loops import Loop
from gpuagg.compiler.target import CompileError
from gpuagg.loops import Floats1, Specialised, each_cell, running_sum
from gpuagg.model.function import LoopFormula
from gpuagg.model.parser import parse
from tests.support.programs import HEADER, SIGNATURE, imported, on_host_as_cuda
from tests.support.studies import EVERY_OPERATION

on_each_target = pytest.mark.parametrize(
    "compiled",
    [Loop, pytest.param(on_host_as_cuda, marks=pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"))],
    ids=["llvm", "cuda"],
)


def loop_with(body, folder):
    text = f"{HEADER}\n\ndef loop{SIGNATURE}:\n{textwrap.indent(body, '    ')}\n"
    return imported(text, folder / "mine.py").loop, text


def run(loop):
    """With n = -7, and u = 3, 2, 0, NaN, 9."""
    u, out = np.array([3.0, 2, 0, np.nan, 9]), np.zeros(40)
    loop(0, -7, u, np.zeros(5), np.arange(5), np.zeros((2, 2)), np.ones(5), out)
    return out


VALUES = {
    "u[-1]": 9,
    "u[n + 6]": 9,
    "u[1:][-4]": 2,
    "len(u[n:2])": 2,
    "len(u[4:1])": 0,
    "n // 2": -4,
    "n % 3": 2,
    "7 % (n + 4)": -2,
    "n / 2": -3.5,
    "u[0] or 7.0": 3,
    "u[2] or 7.0": 7,
    "u[0] and u[1]": 2,
    "u[0] ** 2": 9,
    "n**3": -343,
    "math.sqrt(u[4])": 3,
    "round(u[0] - 0.5)": 2,
    "int(n / 2)": -3,
    "math.floor(n / 2)": -4,
    "abs(n)": 7,
    "max(u[0], u[3])": 3,
    "math.isnan(max(u[3], u[0]))": 1,
    "(n < 0) + 1": 2,
    "u[100] if n > 0 else 1.5": 1.5,
    "n > 0 < u[100]": 0,
    "1 / -u[2]": -math.inf,
}


@on_each_target
def test_each_expression_has_pythons_value(compiled, tmp_path):
    loop, _ = loop_with("\n".join(f"out[{i}] = {text}" for i, text in enumerate(VALUES)), tmp_path)
    assert dict(zip(VALUES, run(compiled(loop)).tolist(), strict=False)) == VALUES


@on_each_target
def test_a_range_counts_down_and_keeps_its_ends(compiled, tmp_path):
    body = """
for j in range(3, -1, -1):
    out[0] = 10 * out[0] + j
stop = 3
for j in range(stop):
    stop = j = 0
    out[1] += 1
"""
    assert run(compiled(loop_with(body, tmp_path)[0]))[:2].tolist() == [3210, 3]


# The line to name is the last.
REFUSED = {
    "out[0] = u[0] // 2.0": "// takes only whole numbers",
    "out[0] = u[0] % 2": "% takes only whole numbers",
    "out[0] = u[0] ** 3": "takes the exponent 2",
    "out[0] = n**-1": "takes the exponent 2",
    "out[0] = n or 7.0": "float64 and int64 meet here",
    "out[0] = max(u[0], 0)": "float64 and int64 meet here",
    "total = 0\ntotal += u[0]": "float64 and int64 meet here",
    "out[0] = (n < 0) + (n < 1)": "between two bools",
    "out[0] = unknown": "'unknown' is not defined",
    "k[0] = u[0]": "a float cannot go into an array of ints",
    "out[0] = u[1.0]": "an index must be an int",
    "out[0] = u[n < 0]": "an index must be an int",
    "out[0] = u[0, 0]": "too many",
    "out[0] = u[::2][0]": "cannot have a step",
    "out[0] = sum([1, 2])": r"cannot have `\[1, 2\]`",
    "out[0] = math.exp(u[0])": "cannot have `math.exp",
    "out[0] = round(u[0], 1)": "takes one number",
    "out[0] = n << 1": "cannot have `n << 1`",
    "out[0] = n in (1, 2)": "cannot have",
    "out[0] = u.sum()": "no attribute 'sum'",
    "out[0] = u + 1": "a number is needed here, not an array",
    "out[0] = 1 / 0": "ZeroDivisionError",
    "out[0] = n + 2**70": "does not fit into 64 bits",
    "u += 1": "a number is needed here",
    "u = w": "holds an array cannot be assigned",
    "u[1:] = u[:-1]": "may overlap",
    "print(n)": "cannot have `print",
    "assert n": "cannot have `assert n`",
    "loop(worker, n, u, w, k, table, r, out)": "calls itself",
    "if n:\n    x = 1.0\nout[0] = x": "'x' may have no value",
    "for j in range(n):\n    pass\nout[0] = j": "'j' may have no value",
    "x = u if n else w": "or differ between branches",
    "for x in u: pass": "not over an array",
    "for j in range(u[0]): pass": "must be ints",
    "for j in range(0, 5, 0): pass": "cannot be 0",
    "for j in each_cell(1, 5):\n    u[j] = u[j - 1]": "also uses at another place",
    "x = u[1:]\nfor j in each_cell(0, 4):\n    x[j] = u[j]": "also uses at another place",
    "for j in each_cell(0, 5):\n    out[0] += u[j]": "writes only at its cell",
    "for j in each_cell(0, 5):\n    out[k[j]] = 1": "writes only at its cell",
    "x = 0.0\nfor j in each_cell(0, 5):\n    x = u[j]": "can change 'x' only by",
    "x = 0.0\nfor j in each_cell(0, 5):\n    x += u[j]\n    w[j] = x": "use running_sum",
    "x = 0.0\nfor j in each_cell(0, 5):\n    x += u[j]\n    x = max(x, 1.0)": "either a sum",
    "for j in each_cell(0, 5):\n    x = u[j]\nout[0] = x": "'x' may have no value",
    "for j in each_cell(0, 5):\n    break": "cannot be left early",
    "for j in each_cell(0, 5):\n    running_sum(u, w)": "cannot be inside",
}


@pytest.mark.parametrize("body", REFUSED)
def test_a_refusal_names_its_reason_its_file_and_its_line(body, tmp_path):
    loop, text = loop_with(body, tmp_path)
    with pytest.raises(CompileError, match=REFUSED[body]) as refusal:
        Loop(loop)
    assert (refusal.value.filename, refusal.value.lineno) == (str(tmp_path / "mine.py"), text.count("\n"))


def test_float32_mixes_only_with_constants(tmp_path):
    with pytest.raises(CompileError, match="float32 mixes only with constants"):
        Loop(loop_with("out[0] = r[0] * n", tmp_path)[0], "float32")


@pytest.mark.parametrize(
    "body",
    [
        *("out[0] = u[5]", "out[0] = u[n + 1]", "u[2:][3] = 1", "out[0] = table[0, 2]", "out[0] = 1 // (n + 7)"),
        *("out[0] = math.sqrt(n)", "k[0] = int(u[3])", "k[0] = round(u[0] * 1e30)", "u[:2] = w[:3]"),
    ],
)
def test_a_checked_loop_raises_what_python_raises(body, tmp_path):
    loop, text = loop_with(body, tmp_path)
    with pytest.raises((IndexError, ArithmeticError, ValueError)) as in_python:
        run(loop)
    with pytest.raises(in_python.type, match=f"mine.py, line {text.count(chr(10))}"):
        run(Loop(loop, checked=True))


def statistics(_worker: int, u: Floats1, v: Floats1, out: Floats1):
    total, peak, filled = 0.0, -math.inf, 0
    for j in each_cell(0, len(u)):
        total += u[j]
        peak = max(peak, u[j])
        filled += u[j] > 0
    running_sum(u, v)
    out[0], out[1], out[2] = total, peak, filled


@on_each_target
@pytest.mark.parametrize("cells", [0, 1, 31, 64, 65, 1000])
def test_sums_maxima_and_running_sums(compiled, cells):
    rng = np.random.default_rng(cells)
    u, v, out = 10 ** rng.uniform(-18, 0, cells) * (rng.random(cells) < 0.5), np.empty(cells), np.empty(3)
    compiled(statistics)(0, u, v, out)
    assert out.tolist() == [pytest.approx(math.fsum(u), rel=1e-14), u.max(initial=-np.inf), np.count_nonzero(u)]
    np.testing.assert_allclose(v, [math.fsum(u[: j + 1]) for j in range(cells)], rtol=1e-14)
    rises = np.diff(v, prepend=0.0)
    assert (rises >= 0).all()
    assert (rises[u == 0] == 0).all()


@on_each_target
def test_a_maximum_ignores_nan_as_python_does_and_a_sum_does_not(compiled):
    u, out = np.tile([1.0, np.nan, 3, 2, np.nan], 30), np.empty(3)
    compiled(statistics)(0, u, np.empty_like(u), out)
    np.testing.assert_equal(out, [np.nan, 3, 90])


def test_a_loop_over_cells_becomes_vector_code():
    assembly = Loop(statistics).compiled.assembly()
    assert re.search(r"addpd|fadd\s+v\d+\.2d|fadd\.2d", assembly)
    assert re.search(r"maxpd|fmaxnm\s+v\d+\.2d|fmaxnm\.2d", assembly)


def tabulate(_worker: int, constants: Floats1, v: Floats1, out: Floats1, formula):
    for j in each_cell(0, len(v)):
        out[j] = formula(constants, v[j])


@on_each_target
def test_a_loop_calls_a_formula_with_every_operation(compiled):
    formula, parameters = parse(EVERY_OPERATION["model"]["flux"]), EVERY_OPERATION["parameters"]
    in_loop = LoopFormula.of(formula, ["v"])
    constants = np.array([constant.evaluate(parameters) for constant in in_loop.constants])
    v, loop = np.linspace(0, 2, 41), Specialised(tabulate, (in_loop,))
    for run_it in (loop, compiled(loop)):
        out = np.empty_like(v)
        run_it(0, constants, v, out)
        np.testing.assert_allclose(out, formula.evaluate(parameters | {"v": v}), rtol=1e-13)
