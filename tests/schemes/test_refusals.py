"""What the scheme cannot solve is refused by name, and what it can solve is not."""

import numpy as np
import pytest

from gpuagg import GpuaggError, GpuaggWarning
from tests.support.studies import solve


@pytest.mark.parametrize(
    ("diffusion", "named"),
    [
        ("-u", "decreasing from u = 0"),
        ("u * (10 - u)", "decreasing from u = 5"),
        ("0.1 * min(u, 30 - u) - 0.1 * min(u, 10)", "decreasing from u = 15"),
        ("u - 1e-3 * exp(-((u - 3) / 1e-7)^2)", "decreasing from u = 3."),
        ("sqrt(u)", "unbounded slope at u = 0"),
        ("u^0.99", "unbounded slope at u = 0"),
        ("1000 * u + sqrt(u)", "unbounded slope at u = 0"),
        ("sqrt(max(u - 10, 0))", "unbounded slope at u = 10"),
        ("u * log(u)", "unbounded slope at u = 0"),
        ("where(u > 10, 5, 0)", "jump of 5 at u = 10"),
        ("u + (u > 0)", "jump of 1 at u = 0"),
        ("log(u)", "pole"),
        ("u / (6 - u)", "pole"),
        ("(u - 10)^1.5", "undefined"),
    ],
)
def test_a_bad_diffusion_is_refused(diffusion, named):
    with pytest.raises(GpuaggError, match="diffusion A") as refusal:
        solve(diffusion=diffusion)
    assert named in str(refusal.value)


@pytest.mark.parametrize(
    ("flux", "named"),
    [
        ("where(v < 1, v, 3 - v)", "jump of 1 at v = 1"),
        ("where(v < 1, v / 3, 0.333333 * v)", "jump of 3.33e-07 at v = 1"),
        ("v + (abs(v - 0.7) < 1e-9)", "jump of 1 at v = 0.7"),
        ("where(v == 1, 5, v)", "jump of 4 at v = 1"),
        ("tanh(1 / (v - 0.7))", "jump"),
        ("1 / (v - 0.7)", "pole (it is infinite) at v = 0.7"),
        ("1e-12 / (v^2 - 2) + v", "pole (it is infinite) at v = 1.41421"),
        ("sin(v) / cos(v)", "pole (it is infinite) at v = 1.5708"),
        ("1 / (2 - v)", "pole (it is infinite) at v = 2"),
        ("log(abs(v^2 - 2))", "pole"),
        ("sqrt(v)", "unbounded slope at v = 0"),
        ("sqrt(C0 - v)", "unbounded slope at v = 2"),
        ("sqrt(abs(v^2 - 2))", "unbounded slope at v = 1.41421"),
        ("(1 - v)^1.5", "undefined (not a number) at v = 1"),
        ("tanh(sqrt(abs(v - 1) - 1e-8))", "undefined"),
        ("sin(1000 * v)", "limit of 128 extrema"),
        ("sin(1e9 * v)", "limit of 128 extrema"),
    ],
)
def test_a_bad_flux_is_refused(flux, named):
    with pytest.raises(GpuaggError, match="flux Φ") as refusal:
        solve(flux)
    assert named in str(refusal.value)


@pytest.mark.parametrize(
    ("initial", "named"),
    [
        ({"blocks": [[0, 1, 2], [2, 3, -1]]}, "block 2 has a negative density"),
        ({"blocks": [[1, 0, 2]]}, "block 1 runs backwards"),
        ({"blocks": [[0, 1, 0]]}, "no mass"),
        ({"blocks": [[0, 1e9, 1]]}, "limit is 10,000,000 cells"),
        ({"density": "1 - x^2", "support": [-2, 2]}, "negative: -3"),
        ({"density": "1 - 2 * exp(-((x - 0.3) / 1e-7)^2)", "support": [0, 1]}, "negative: -1 at x = 0.3"),
        ({"density": "1 / sqrt(x)", "support": [0, 1]}, "pole"),
        ({"density": "1 / (x - 0.3)^2", "support": [0, 1]}, "pole"),
        ({"density": "sqrt(x)", "support": [-1, 1]}, "undefined"),
        ({"density": "1 + sin(1e10 * x)", "support": [0, 1]}, "too fast"),
        ({"density": "1", "support": [1, 0]}, "support is empty"),
    ],
)
def test_bad_initial_data_is_refused(initial, named):
    with pytest.raises(GpuaggError) as refusal:
        solve(initial=initial)
    assert named in str(refusal.value)


@pytest.mark.parametrize(
    ("flux", "diffusion"),
    [
        ("v^1.5 * (C0 - v)^1.5", "0.01 * u * sqrt(u)"),
        ("(2 - v)^2.5", "0.1 * sqrt(u^2)"),
        ("-v^2 * log(v)", "where(u > 10, (u - 10)^1.5, 0)"),
        ("where(v <= C0, v * (C0 - v), 99)", "0.1 * abs(u)"),
        ("v / (3 - v)", "0.05 * (u - 10 + abs(u - 10))"),
        ("-abs(1 - v)", "u * exp(-1 / u)"),
        ("abs(1.3 - v)", "(u^3 / 3 - u^2 + u) / 100"),
        ("v * (C0 - v)", "-log(1 - u / 50)"),
        ("v * (C0 - v)", "0.1 * u / (1 - u / 30)"),
        ("v * (C0 - v)", "exp(u / 10)"),
    ],
)
@pytest.mark.filterwarnings("ignore:the diffusion A is bounded")
def test_a_model_that_only_looks_singular_is_solved(flux, diffusion):
    result = solve(flux, diffusion, dx=0.02, end=0.05)
    assert result["status"].item() == 1
    assert result["u"].sum("x").to_numpy() * 0.02 == pytest.approx(2, abs=1e-12)


def test_a_constant_in_the_diffusion_changes_nothing():
    plain, raised = (solve(diffusion=f"0.1 * max(u - 10, 0) + {c}", domain=[0, 1])["u"] for c in (0, 3))
    assert np.abs(plain - raised).max() < 1e-12


@pytest.mark.parametrize("diffusion", [0, "0.1 * tanh(u)"])
def test_a_bounded_diffusion_runs_with_a_warning_and_the_mass_collapses(diffusion):
    with pytest.warns(GpuaggWarning, match="bounded or zero"):
        result = solve(diffusion=diffusion, end=1)
    assert result["status"].item() == 1
    assert result["u"][0, -1].max() > 0.5 * 2 / 0.01
