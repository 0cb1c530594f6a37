"""Groups that feel a wall or each other only through thin tails, against Cole-Hopf and central differences."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson

import gpuagg
from gpuagg import GpuaggWarning
from gpuagg.schemes import ladder
from gpuagg.schemes.batch import prepare
from gpuagg.study.checked import check_study
from scripts.benchmarks.closed_forms import ClosedForm
from scripts.benchmarks.judged_models import judged_model
from scripts.benchmarks.references import Eulerian, Quadratic
from tests.support.marching import lagrangian
from tests.support.studies import nodes, study, walled

pytestmark = pytest.mark.usefixtures("without_spot_check")

NEAR_A_WALL = Quadratic(1, 0, 0.02, [[0.2, 0.3, 10]])
TWO_BLOCKS = [[0.1, 0.2, 10], [0.8, 0.9, 10]]
WITHIN = {"tolerance": 1e-3}


def drifting(end, diffusion="0.02 * u", solver=WITHIN, dx=0.002, **changes):
    initial = {"blocks": NEAR_A_WALL.blocks}
    return walled("v * (C0 - v)", diffusion, initial=initial, dx=dx, end=end, save=6, solver=solver, **changes)


def repelling(end, solver=WITHIN):
    initial = {"blocks": TWO_BLOCKS}
    return study("abs(sin(pi * v))", "0.1 * u", initial=initial, dx=0.004, domain=[-1, 2], end=end, solver=solver)


def test_the_references_agree_with_each_other():
    x, times = np.linspace(0, 1, 501), np.array([[0], [0.05], [1000]])
    by_modes = NEAR_A_WALL.between_walls(x, times)
    by_differences = Eulerian(lambda v: v * (1 - v), lambda u: 0.02 * u, NEAR_A_WALL.blocks).solve(x, times, 1000)
    np.testing.assert_allclose(by_differences, by_modes, atol=1e-6)
    np.testing.assert_allclose(NEAR_A_WALL.on_the_line(x, times[:2]), by_modes[:2], atol=1e-7)


@pytest.mark.parametrize("end", [100, 1000, 1e4])
def test_a_group_drifts_away_from_the_nearer_wall_and_does_not_rest(end):
    result = gpuagg.run(drifting(end))
    assert result["status"] == 1
    assert ClosedForm(drifting(end), NEAR_A_WALL.between_walls).error(result) < result["error_estimate"] <= 1e-3
    assert result["settling_time"].isnull()
    if end == 1000:
        assert result["centre"][0, -1] == pytest.approx(0.25342, abs=4e-5)


def test_two_groups_push_each_other_apart_and_do_not_rest():
    source = repelling(100)
    source["grid"]["domain"] = [-1.5, 2.5]
    reference = Eulerian(lambda v: np.sin(np.pi * v) * np.sign(1 - v.real), lambda u: 0.1 * u, TWO_BLOCKS)
    result = gpuagg.run(source)
    assert result["status"] == 1
    assert ClosedForm(source, lambda x, t: reference.solve(x, t, 2000)).error(result) < 1e-3
    assert result["settling_time"].isnull()


@settings(max_examples=10)
@given(st.sampled_from(["Cole-Hopf on the line", "Cole-Hopf between walls"]), st.integers(10**4, 10**5))
def test_random_models_are_within_the_tolerance(family, seed):
    form = judged_model(family, seed)
    result = gpuagg.run(form.study | {"solver": WITHIN})
    assert result["status"] == 1
    assert form.error(result) <= 1e-3


def test_a_group_with_a_thin_edge_ends_with_that_edge_at_the_wall():
    # With A = D u², the steady density is half a wave of a sine. The overlap with the wall shrinks as 1 / t.
    source = walled("v * (1 - v)", "0.01 * u^2", initial={"blocks": [[0, 0.1, 10]]}, dx=0.002, end=1e7, solver=WITHIN)
    result = gpuagg.run(source)
    v = np.sin(np.minimum(nodes(result) / 0.2, np.pi / 2)) ** 2
    assert np.abs(result["u"][0, -1] * 0.002 - np.diff(v)).sum() < 1e-3
    assert result["settling_time"].notnull()


def test_a_member_whose_tails_cannot_be_afforded_is_inaccurate_and_does_not_rest(monkeypatch):
    monkeypatch.setattr(ladder, "_MOST_WORK", 3e5)
    source = drifting(3, solver={"tolerance": 1e-5})
    with pytest.warns(GpuaggWarning, match="more would take too long"):
        result = gpuagg.run(source)
    assert result["status"] == 11
    assert result["settling_time"].isnull()


@pytest.mark.parametrize(
    "source",
    [drifting(100, solver={}, dx=0.004), drifting(1000, dx=0.05), repelling(10, {})],
    ids=["the paper's scheme", "tails within a cell", "two groups in the paper's scheme"],
)
def test_a_slow_push_is_no_rest_however_it_is_solved(source):
    assert gpuagg.run(source)["settling_time"].isnull()


@pytest.mark.parametrize("solver", [WITHIN, {}, {"precision": "float32"}])
def test_a_group_that_is_pushed_alike_from_both_sides_or_not_at_all_rests(solver):
    centred, sweep = {"blocks": [[0.4, 0.6, 5]]}, {"grid": {"D": [0.005, 0.025, 0.1]}}
    source = walled("v * (1 - v)", "D * u", initial=centred, end=20, save=11, solver=solver, sweep=sweep)
    assert (gpuagg.run(source)["settling_time"] <= 4).all()


@pytest.mark.parametrize(
    ("source", "is_deep"),
    [
        (drifting(1000), True),
        (drifting(0.5), False),
        (drifting(1000, "0.004 * u"), False),
        (drifting(1000, "0.2 * u"), False),
        (drifting(1000, "0.1 * max(u - 2, 0)"), False),
        (drifting(1000) | {"model": {"flux": "v * (C0 - v) - v", "diffusion": "0.02 * u"}}, False),
    ],
    ids=["free", "brief", "out of reach", "squeezed", "no tails", "held at a wall"],
)
def test_only_tails_that_decide_get_particles_of_their_own(source, is_deep):
    batch, _ = prepare(check_study(source).problem, {}, 1)
    assert batch.particles.has_deep_tails().item() == is_deep


def test_a_member_depends_neither_on_its_batch_nor_on_how_it_got_its_particles():
    together = gpuagg.run(drifting(100, "D * u", sweep={"grid": {"D": [0.004, 0.02, 0.03]}}), workers=1)
    for i, diffusivity in enumerate(together["D"].data):
        member = together.isel(member=[i])
        alone = drifting(100, "D * u", sweep={"grid": {"D": [diffusivity]}})
        alone = gpuagg.run(lagrangian(alone | {"solver": {}}, member["particles_used"].item()))
        xr.testing.assert_equal(member["u"].variable, alone["u"].variable)


def test_a_fit_allows_for_the_drift():
    ends, times = np.linspace(0, 1, 51), np.array([[2000.0], [4000.0]])

    def means(place):
        model = NEAR_A_WALL._replace(blocks=[[place - 0.05, place + 0.05, 10]])
        return 300 * np.maximum(np.diff(model.between_walls(ends, times)), 1e-12).ravel()

    counts = np.random.default_rng(1).poisson(means(0.25))
    places = np.linspace(0.2, 0.3, 401)
    logs = np.array([poisson.logpmf(counts, means(place)).sum() for place in places])
    weights = np.exp(logs - logs.max())
    low, high = np.interp([0.025, 0.975], (np.cumsum(weights) - weights / 2) / weights.sum(), places)

    ranges = {"sample": {"ranges": {"p": {"uniform": [0.2, 0.4]}}}}
    source = drifting(4000, dx=0.01, solver={}, sweep=ranges) | {"initial": {"blocks": [["p - 0.05", "p + 0.05", 10]]}}
    data = {"time": np.repeat(times, 50), "from": np.tile(ends[:-1], 2), "to": np.tile(ends[1:], 2), "count": counts}
    found = gpuagg.fit(source, data, 300)
    assert (found["low"].item(), found["high"].item()) == pytest.approx((low, high), abs=0.15 * (high - low))
