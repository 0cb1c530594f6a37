import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf, sici

import gpuagg
from tests.support.studies import nodes, solve, study


def start(initial, **changes):
    result = solve("0", "u", initial=initial, save=[0], **changes)
    return nodes(result), result["u"].to_numpy()[:, 0]


def test_blocks_add_and_share_a_cell_by_length():
    x, u = start({"blocks": [[0.125, 0.35, 4], [0.3, 0.32, 10], [0.3, 0.3, 99]]}, dx=0.1, domain=[0, 0.5])
    assert x == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 0.5])
    assert u[0] == pytest.approx([0, 3, 4, 4, 0], abs=1e-13)


def test_any_number_in_a_block_may_be_a_formula():
    _, u = start({"blocks": [["c", "c + 1/10", "2 * c"]]}, dx=0.1, domain=[0, 0.5], sweep={"grid": {"c": [0.1, 0.25]}})
    assert u == pytest.approx(np.array([[0, 0.2, 0, 0, 0], [0, 0, 0.25, 0.25, 0]]), abs=1e-13)


@pytest.mark.parametrize(
    ("density", "support", "integral"),
    [
        ("3 * (1 - x^2)", [-1, 1], lambda x: 3 * x - x**3),
        ("2", [-0.333, 0.777], lambda x: 2 * x),
        ("sqrt(1 - x^2)", [-1, 1], lambda x: (x * np.sqrt(1 - x**2) + np.arcsin(x)) / 2),
        ("sqrt(0.09 - (x - 0.1)^2)", [-0.2, 0.4], lambda x: 0.09 * _circle(np.clip((x - 0.1) / 0.3, -1, 1))),
        ("abs(x - 0.1234)", [-1, 1], lambda x: (x - 0.1234) * np.abs(x - 0.1234) / 2),
        ("where(x < 0.1234, 1, 5)", [-1, 1], lambda x: x + 4 * np.maximum(x - 0.1234, 0)),
        ("1 + 9 * (0.5031 < x < 0.5031 + 1e-7)", [0, 1], lambda x: x + 9e-7 * (x > 0.5031)),
        ("x + 50 * exp(-((x - 0.4237) / 1e-6)^2)", [0, 1], lambda x: x**2 / 2 + 5e-5 * _bell((x - 0.4237) / 1e-6)),
        ("exp(-x^2)", [-30, 30], lambda x: _bell(x)),
        ("1 + sin(3000 * x)", [0, 1], lambda x: x - np.cos(3000 * x) / 3000),
        ("sin(x) / x", [-1, 1], lambda x: sici(x)[0]),
    ],
)
def test_a_formula_is_averaged_over_each_cell_to_1e_10(density, support, integral):
    x, u = start({"density": density, "support": support}, dx=0.01)
    assert np.abs(u[0] - np.diff(integral(np.clip(x, *support))) / 0.01).max() < 1e-10


def _circle(s):
    return (s * np.sqrt(1 - s**2) + np.arcsin(s)) / 2


def _bell(s):
    return math.sqrt(math.pi) / 2 * erf(s)


@settings(max_examples=25)
@given(st.floats(-0.9, 0.9), st.floats(0.01, 2), st.sampled_from([0.003, 0.07, 0.5]))
def test_a_root_singularity_anywhere_is_averaged_to_1e_10(c, p, dx):
    x, u = start({"density": "max(x - c, 0)^p", "support": [-1, 1]}, parameters={"c": c, "p": p}, dx=dx)
    assert np.abs(u[0] - np.diff((np.clip(x, c, 1) - c) ** (p + 1)) / (p + 1) / dx).max() < 1e-10


def test_each_member_gets_its_own_formula_and_support():
    initial = {"density": "h * (r^2 - x^2)", "support": ["-r", "r"]}
    _, u = start(initial, sweep={"grid": {"h": [3, 1, 3], "r": [1, 0.505]}})
    expected = [4 / 3 * h * r**3 for h in (3, 1, 3) for r in (1, 0.505)]
    assert u.sum(axis=1) * 0.01 == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("0.1,0\n0.25,3\n0.4,0", [0, 1, 2.5, 1, 0]),
        ("0.25,3\n0.4,0\n0.1,0", [0, 1, 2.5, 1, 0]),
        ("0.1,2\n0.25,2\n0.25,6\n0.35,6", [0, 2, 4, 3, 0]),
        ("0.35,6\n0.25,6\n0.25,2\n0.1,2", [0, 2, 4, 3, 0]),
    ],
    ids=["tent", "unsorted", "jump", "falling"],
)
def test_a_file_is_joined_by_straight_lines(tmp_path, rows, expected):
    (tmp_path / "transect.csv").write_text(f"x,u\n{rows}\n")
    _, u = start({"file": tmp_path / "transect.csv"}, dx=0.1, domain=[0, 0.5])
    assert u[0] == pytest.approx(expected, abs=1e-13)


def test_in_a_large_sweep_only_the_members_with_a_bad_density_fail():
    c = np.linspace(1, -0.2, 70)
    source = study(0, "u", initial={"density": "c + x^2", "support": [-1, 1]}, save=[0], sweep={"grid": {"c": c}})
    with pytest.warns(gpuagg.GpuaggWarning, match="negative"):
        result = gpuagg.run(source, backend="numpy", workers=1)
    assert (result["status"] == np.where(c < 0, 6, 1)).all()
    assert result["u"][c >= 0, 0].sum("x").to_numpy() * 0.01 == pytest.approx(2 * c[c >= 0] + 2 / 3, abs=1e-12)
