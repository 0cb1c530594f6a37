import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import gpuagg
from gpuagg import steady_groups
from scripts.reproduce_paper import distance_to_steady

THRESHOLD = "0.1 * max(u - 10, 0)"


def test_example_1_has_its_closed_form():
    (group,) = steady_groups("-(1 - v)^2", THRESHOLD, 2)
    assert (group.start, group.end, group.speed, group.peak) == pytest.approx((0, 2, 0, 20), abs=1e-9)
    assert group.width == pytest.approx(math.atanh(2**-0.5) / (5 * 2**0.5), rel=1e-7)
    x = np.linspace(-0.062, 0.062, 99)
    np.testing.assert_allclose(group.u(x), 20 / np.cosh(10 * 2**0.5 * x) ** 2, rtol=1e-6)
    np.testing.assert_allclose(group.v(x), 1 + 2**0.5 * np.tanh(10 * 2**0.5 * x), atol=1e-6)
    assert (group.u([-0.0624, 0.0624]).tolist(), group.v([-1, 1]).tolist()) == ([0, 0], [0, 2])


@settings(max_examples=10)
@given(st.floats(1.3, 4), st.floats(0.1, 10), st.floats(-3, 3), st.floats(0.1, 20))
def test_a_power_law_has_the_width_of_a_beta_function_and_travels_with_the_drift(m, k, c, mass):
    (group,) = steady_groups("k * v * (C0 - v) + c * v", "u^m", mass, {"k": k, "m": m, "c": c})
    beta = math.gamma(1 - 1 / m) ** 2 / math.gamma(2 - 2 / m)
    assert (group.speed, group.peak) == pytest.approx((c, (k * mass**2 / 4) ** (1 / m)), abs=1e-7)
    assert group.width == pytest.approx(mass * (k * mass**2) ** (-1 / m) * beta, rel=1e-3)


def test_linear_diffusion_gives_tails_without_end():
    (group,) = steady_groups("v * (2 - v)", "0.5 * u", 2)
    assert group.width == math.inf
    np.testing.assert_allclose(group.u(x := np.linspace(-2, 2, 41)), 2 / np.cosh(2 * x) ** 2, rtol=1e-5)


def test_a_plateau_of_the_diffusion_gives_a_jump():
    (group,) = steady_groups("-(1 - v)^2", "0.05 * min(u, 5) + 0.05 * max(u - 10, 0)", 2)
    jump = quad(lambda v: 1 / (25 - 20 * (1 - v) ** 2), 1, 1 + 0.75**0.5)[0]
    assert group.u([0, jump - 2e-5, jump + 2e-5]) == pytest.approx([25, 10, 5], abs=0.01)


@pytest.mark.parametrize("drift", [0, 0.37])
def test_example_4_has_two_full_groups_and_one_that_walks(drift):
    groups = steady_groups(f"-0.5 * (cos(pi * v) + 1) + {drift} * v", THRESHOLD, 5.5)
    start = brentq(lambda v: np.pi * np.sin(np.pi * v) * (5.5 - v) - np.cos(np.pi * v), 4, 4.5)
    expected = [(0, 2, drift), (2, 4, drift), (start, 5.5, drift + np.pi / 2 * np.sin(np.pi * start))]
    np.testing.assert_allclose([(g.start, g.end, g.speed) for g in groups], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("flux", "diffusion", "reason"),
    [
        ("v^2", "u", "spreads out"),
        ("3 * v + 1", THRESHOLD, "straight line"),
        ("v * (2 - v)", "0.5 * tanh(u)", "collapse"),
    ],
)
def test_it_says_why_there_is_none(flux, diffusion, reason):
    with pytest.raises(gpuagg.NoSteadyState, match=reason):
        steady_groups(flux, diffusion, 2)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (("k * v", "u", 2), "'k' has no value"),
        (("-v^2", "-u", 2), "decreasing"),
        (("1 / (v - 1)", "u", 2), "pole"),
        (("v", "u", 0), "positive"),
    ],
)
def test_bad_input_is_refused(arguments, named):
    with pytest.raises(gpuagg.GpuaggError, match=named):
        steady_groups(*arguments)


@pytest.mark.parametrize("name", ["example1", "example2", "example3"])
def test_the_distance_to_the_steady_group_falls_with_time_and_with_dx(name):
    coarse, fine = (
        distance_to_steady(gpuagg.run(gpuagg.Study(name, {"grid.dx": dx, "time.end": 1, "time.save": 6})))
        for dx in (0.01, 0.0025)
    )
    assert (np.diff(fine) < 1e-3).all()
    assert fine[-1] < min(0.03 * fine[0], 0.5 * coarse[-1])
