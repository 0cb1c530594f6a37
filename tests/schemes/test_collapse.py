"""A bounded A draws a warning only where mass can collapse. Any other warning is an error in these tests."""

import numpy as np
import pytest

import gpuagg
from gpuagg import GpuaggWarning
from tests.support.studies import study, walled

pytestmark = pytest.mark.usefixtures("without_spot_check")


@pytest.mark.parametrize("diffusion", ["exp(-1 / u)", "min(u, 1)", "0"])
@pytest.mark.parametrize("flux", ["0", "3 * v", "v^2", "abs(v - 1)"])
def test_a_flux_that_presses_nothing_together_never_raises_the_peak(flux, diffusion):
    assert gpuagg.run(study(flux, diffusion, end=0.02), backend="numpy")["peak"].max() <= 8 + 1e-9


@pytest.mark.parametrize("drift", [0, 5])
def test_a_bound_above_all_that_the_flux_can_press_is_harmless(drift):
    # A(u) stays below max Φ + A(8) = 1 + 3 tanh(0.4).
    result = gpuagg.run(study(f"v * (2 - v) + {drift} * v", "3 * tanh(u / 20)"), backend="numpy")
    assert result["peak"].max() < 20 * np.arctanh(1 / 3 + np.tanh(0.4))


def test_only_the_members_that_can_collapse_are_counted():
    source = walled("c * v", "exp(-1 / u)", end=0.01, sweep={"grid": {"c": [0, 0.01, 1, -1]}})
    with pytest.warns(GpuaggWarning, match="bounded or zero in 2 of 4 members"):
        gpuagg.run(source, backend="numpy")
