import math

import numpy as np
import pytest
from hypothesis import given, settings

from gpuagg.model.shape import monotone_pieces, steepest_slope, supremum
from tests.support.random_models import FLUX, random_models
from tests.support.studies import curves

TWO = np.array([2.0])
EXPANDED = "-(1 - 8*v + 28*v^2 - 56*v^3 + 70*v^4 - 56*v^5 + 28*v^6 - 8*v^7 + v^8)"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("v * (2 - v)", [0, 1, 0]),
        ("-(1 - v)^8", [-1, 0, -1]),
        (EXPANDED, [-1, 0, -1]),
        (EXPANDED + " + 0.5 * exp(-((v - 1) / 1e-7)^2)", [-1, 0.5, -1]),
        ("(v - 1)^3", [-1, 1]),
        ("0", [0, 0]),
        ("min(v, 0.3, 2 - v)", [0, 0.3, 0]),
        ("abs(v - 1/3)", [1 / 3, 0, 5 / 3]),
        ("where(v < 0.7, v^2, 1.19 - v)", [0, 0.49, -0.81]),
        ("cos(2 * pi * v)", [1, -1, 1, -1, 1]),
        ("sin(32 * pi * v)", [0, *[1, -1] * 32, 0]),
        ("exp(-((v - 0.7123) / 1e-7)^2)", [0, 1, 0]),
        ("v + max(0, 1e-3 - 1e4 * abs(v - 1.3))", [0, 1.301, 1.3 + 1e-7, 2]),
        ("(v - 1)^3 - 3e-6 * (v - 1)", [-1 + 3e-6, 2e-9, -2e-9, 1 - 3e-6]),
        ("v * (2e-5 - v)", [0, 1e-10, 4e-5 - 4]),
        ("v^2 * log(v)", [0, -0.5 / math.e, 4 * math.log(2)]),
    ],
)
def test_every_extremum_is_found_with_its_exact_value(text, values):
    assert monotone_pieces(curves(text), TWO).values[0] == pytest.approx(values, abs=1e-11)


def test_extrema_move_and_their_number_differs_between_members():
    pieces = monotone_pieces(curves("cos(w * v)", w=[1, 2, 7]), np.full(3, 2.0))
    assert pieces.turns.tolist() == [0, 1, 4]
    assert pieces.ends[1] == pytest.approx([0, math.pi / 2, 2, 2, 2, 2], abs=1e-7)
    assert pieces.ends[2] == pytest.approx([*(np.arange(5) * math.pi / 7), 2], abs=1e-7)


@settings(max_examples=60)
@given(random_models)
def test_the_pieces_hold_the_whole_variation(model):
    pieces = monotone_pieces(curves(FLUX, C0=model.mass, **model.p), np.array([model.mass]))
    plus, minus = model.split(model.mass)
    assert np.abs(np.diff(pieces.values)).sum() == pytest.approx(plus - minus, abs=1e-11)


@pytest.mark.parametrize(
    ("text", "slope"),
    [
        ("-(1 - v)^8", 8),
        (EXPANDED, 8),
        ("cos(pi * v)", math.pi),
        ("v^2 / (1 + v^2)", 3 * math.sqrt(3) / 8),
        ("v * sqrt(v)", 1.5 * math.sqrt(2)),
        ("v + 1e-4 * tanh((v - 0.777) / 1e-7)", 1001),
        ("max(v - 3, 0)", 0),
    ],
)
def test_the_steepest_slope_is_exact(text, slope):
    assert steepest_slope(curves(text), TWO)[0] == pytest.approx(slope, rel=1e-9)


def test_one_batch_may_be_steepest_at_either_end_and_in_between():
    centre = np.array([-1, 0.3, 0, 3, 1.7, 2])
    flux = curves("tanh(v - c)", c=centre)
    nearest = np.abs(centre - centre.clip(0, 2))
    assert steepest_slope(flux, np.full(6, 2.0)) == pytest.approx(1 / np.cosh(nearest) ** 2, rel=1e-9)


@pytest.mark.parametrize("text", ["u", "log(1 + u)", "exp(u)", "max(u - 1e6, 0)", "u^5 / (1 + u^4)"])
def test_growth_without_limit_is_recognised(text):
    assert supremum(curves(text, "u"))[0] == np.inf


@pytest.mark.parametrize(
    ("text", "limit"),
    {
        "0": 0,
        "min(u, 1e6)": 1e6,
        "tanh(u)": 1,
        "u / (1 + u)": 1,
        "u^4 / (1 + u^4)": 1,
        "exp(u) / (1 + exp(u))": 1,
    }.items(),
)
def test_saturation_is_recognised(text, limit):
    assert supremum(curves(text, "u"))[0] == pytest.approx(limit)
