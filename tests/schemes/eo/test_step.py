import math
import re

import numpy as np
import pytest

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.api.study import checked
from gpuagg.schemes.batch import prepare
from tests.support.paper import EXAMPLES, default_step
from tests.support.studies import solve, study, thresholds


def planned(source):
    batch, _ = prepare(checked(source).problem, {}, 1)
    return batch


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_default_step_is_nine_tenths_of_the_monotone_limit(name):
    assert planned(name).dt[0] == pytest.approx(default_step(EXAMPLES[name], 0.001), rel=1e-11)


def test_the_bound_on_u_is_20_in_example_1():
    assert planned("example1").bounds.density[0] == pytest.approx(20, rel=1e-11)


def test_a_power_law_takes_its_step_from_the_bound_on_u():
    # Φ has the maximum 1, and F is lowest in the first cell of the block, where Φ = 0 and A = 8.
    batch = planned(study("v * (2 - v)", "u^3", initial={"blocks": [[0, 1, 2]]}))
    assert batch.bounds.density[0] == pytest.approx(9 ** (1 / 3), rel=1e-11)
    assert batch.dt[0] == pytest.approx(0.9 / (4 / 0.01 + 6 * 9 ** (2 / 3) / 0.01**2), rel=1e-11)


def test_the_convergence_theorem_doubles_the_diffusion_term():
    assert planned(study(condition="convergence")).dt[0] == pytest.approx(0.9 / (400 + 4000), rel=1e-11)


def test_each_member_has_its_own_step():
    result = gpuagg.run(thresholds(uc=[10], a0=[0.02, 0.1, 0.3]), backend="numpy")
    steps = np.array([math.ceil(0.05 * (400 + 2e4 * a0) / 0.9) for a0 in (0.02, 0.1, 0.3)])
    assert result["steps"].to_numpy().tolist() == (2 * steps).tolist()
    assert result["dt"].to_numpy() == pytest.approx(0.05 / steps, rel=1e-14)


def test_round_off_adds_no_step():
    result = solve(mu=1, end=0.07, save=71)
    assert result["steps"].item() == 700
    assert result["dt"].item() == pytest.approx(1e-4, rel=1e-12)


def test_uneven_saved_times_are_each_cut_into_equal_steps():
    result = solve(mu=1, save=[0.00025, 0.00034])
    assert result["time"].to_numpy().tolist() == [0.00025, 0.00034]
    assert (result["steps"].item(), result["dt"].item()) == (3 + 1, pytest.approx(0.00009))


@pytest.mark.parametrize(("condition", "limit"), [("monotone", 1 / 0.24), ("convergence", 1 / 0.44)])
def test_too_large_a_mu_is_refused_with_the_largest_allowed(condition, limit):
    with pytest.raises(GpuaggError, match=r"time\.mu") as refusal:
        solve(mu=limit * 1.001, condition=condition)
    allowed = float(re.search(r"largest allowed is ([\d.]+)\.", str(refusal.value))[1])
    assert limit * (1 - 1e-5) < allowed <= limit
    assert solve(mu=allowed, condition=condition)["status"].item() == 1


def test_the_monotone_limit_itself_is_allowed():
    assert solve(mu=1 / 0.24)["status"].item() == 1


def test_in_a_sweep_the_mu_that_is_named_suits_every_member():
    with pytest.warns(GpuaggWarning, match=r"largest allowed is 0\.961538"):
        result = gpuagg.run(thresholds(uc=[10], a0=[0.3, 0.5, 0.1], mu=2), backend="numpy")
    assert result["status"].to_numpy().tolist() == [7, 7, 1]


def test_too_many_steps_are_refused():
    with pytest.raises(GpuaggError, match="limit is 1,000,000,000"):
        solve(diffusion="1e9 * u")


def test_where_nothing_moves_one_step_spans_an_interval():
    result = solve(0, 0)
    assert result["steps"].item() == 2
    assert (result["u"][0, -1] == result["u"][0, 0]).all()
