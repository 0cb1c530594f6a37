import math

import numpy as np
import pytest
from scipy.special import beta, betainc

import gpuagg
from tests.support.paper import EXAMPLES
from tests.support.studies import dx_of, nodes, primitive, study

WIDTH = math.atanh(1 / math.sqrt(2)) / (5 * math.sqrt(2))


def centre(result):
    return ((result["u"] * result["x"]).sum("x") / result["u"].sum("x")).to_numpy()


def l1_error(result, exact_primitive):
    return np.abs(np.diff(primitive(result)[0, -1] - exact_primitive(nodes(result)))).sum()


def steady_group(middle):
    """v with v' = 20 - 10 (1 - v)^2."""
    return lambda x: 1 + math.sqrt(2) * np.tanh(10 * math.sqrt(2) * np.clip(x - middle, -WIDTH / 2, WIDTH / 2))


@pytest.mark.parametrize("name", EXAMPLES)
def test_mass_is_constant_and_its_centre_moves_at_the_slope_of_the_chord(name):
    example, result = EXAMPLES[name], gpuagg.run(name)
    start = sum(density * (b**2 - a**2) / 2 for a, b, density in example.blocks) / example.mass
    speed = (example.flux(example.mass) - example.flux(0)) / example.mass
    assert primitive(result)[0, :, -1] == pytest.approx(example.mass, abs=1e-12)
    assert centre(result)[0] == pytest.approx(start + speed * np.linspace(0, 0.5, 51), abs=1e-10)


def test_example_1_settles_into_the_exact_group():
    result = gpuagg.run("example1")
    u, v = result["u"].to_numpy()[0, -1], primitive(result)[0, -1]
    inside = np.flatnonzero(u > 10)
    assert centre(result) == pytest.approx(0.595, abs=1e-10)
    assert 19.99 < u.max() <= 20
    assert len(inside) * 0.001 == pytest.approx(WIDTH, abs=0.002)
    assert u[inside] == pytest.approx(20 - 10 * (1 - (v[inside] + v[inside + 1]) / 2) ** 2, abs=0.11)
    assert max(u[: inside[0] - 1].max(), u[inside[-1] + 2 :].max()) < 1e-6


@pytest.mark.parametrize("speed", [0, 1.5])
def test_the_group_travels_at_the_slope_of_the_chord_and_converges_at_first_order(speed):
    sources = (study("c * v - (1 - v)^2", parameters={"c": speed}, dx=dx, end=1) for dx in (0.004, 0.001))
    coarse, fine = (l1_error(gpuagg.run(source), steady_group(0.595 + speed)) for source in sources)
    assert fine < 0.05
    assert fine < coarse / 3


def test_each_steady_group_of_example_6_lies_on_the_flux():
    result = gpuagg.run(gpuagg.Study("example6", {"time.end": 2, "time.save": 2}))
    u, v = result["u"].to_numpy()[0, -1], primitive(result)[0, -1]
    dense = u > 10.5
    middle = (v[:-1] + v[1:])[dense] / 2
    assert np.count_nonzero(np.diff(dense)) == 4
    assert 0.1 * (u[dense] - 10) == pytest.approx(0.5 - 0.5 * np.cos(2 * np.pi * middle), abs=0.03)


@pytest.mark.parametrize("m", [1.5, 2, 3])
def test_barenblatt_profiles_are_approached_under_refinement(m):
    # u = t^-a (1 - b x^2 t^-2a)^p, from t = 1 to t = 2.
    a, p = 1 / (m + 1), 1 / (m - 1)
    radius = math.sqrt(2 * m * (m + 1) / (m - 1))

    def exact(x):
        s = np.clip(x / (radius * 2**a), -1, 1)
        return radius * beta(0.5, p + 1) * (1 + np.sign(s) * betainc(0.5, p + 1, s**2)) / 2

    initial = {"density": "(1 - (x / r)^2)^(1 / (m - 1))", "support": ["-r", "r"]}
    sources = (study(0, "u^m", initial=initial, parameters={"m": m, "r": radius}, dx=dx, end=1) for dx in (0.08, 0.01))
    coarse, fine = (l1_error(gpuagg.run(source), exact) for source in sources)
    assert fine < 1e-3
    assert fine < coarse / 8


def test_the_threshold_ensemble_peaks_where_its_file_says():
    result = gpuagg.run(gpuagg.Study("threshold", {"grid.dx": 0.002, "time.save": 2}))
    assert result.sizes["member"] == 256
    assert result["u"][:, -1].max("x").to_numpy() == pytest.approx(result["uc"] + 1 / result["a0"], rel=0.01)


def test_the_nagai_mimura_ensemble_peaks_where_its_file_says():
    result = gpuagg.run(gpuagg.Study("nagai_mimura", {"grid.dx": 0.05, "time.end": 4}))
    assert result["u"].sum("x").to_numpy() * dx_of(result) == pytest.approx(2, abs=1e-12)
    assert result["u"][:, -1].max("x").to_numpy() == pytest.approx(result["k"] ** (1 / result["m"]), rel=0.01)
