import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from tests.support.paper import EXAMPLES
from tests.support.random_models import random_models
from tests.support.studies import nodes, solve, study

BACKENDS = ["numpy", "cpu"]


@pytest.mark.parametrize("dx", [0.001, 0.005, 0.02])
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_window_is_at_most_three_times_the_range_that_the_mass_visits(name, dx):
    result = gpuagg.run(gpuagg.Study(name, {"grid.dx": dx}))
    visited = np.flatnonzero(result["u"][0].max("time") * dx > 1e-6 * EXAMPLES[name].mass)
    assert result["status"].item() == 1
    assert result.sizes["x"] <= 3 * (visited[-1] - visited[0] + 1)


@settings(max_examples=50)
@given(random_models, st.sampled_from([0.002, 0.05, 0.5, 5]))
def test_the_window_holds_any_model(model, end):
    assert gpuagg.run(model.study(end=end))["status"].item() == 1


def test_the_window_holds_members_that_go_opposite_ways():
    result = solve("c * v - (1 - v)^2", sweep={"grid": {"c": [-20, 0, 30]}})
    assert (result["status"] == 1).all()
    assert result["x"][0] < 0.1 - 20 * 0.1 < 0.9 + 30 * 0.1 - 0.2 < result["x"][-1]


@pytest.mark.parametrize(
    ("domain", "dx", "ends"),
    [([-0.013, 1.001], 0.01, [-0.02, 1.01]), ([-0.07, 1.11], 0.01, [-0.07, 1.11]), ([-0.3, 1.2], 0.1, [-0.3, 1.2])],
)
def test_a_domain_is_widened_to_the_next_nodes_only(domain, dx, ends):
    assert nodes(solve(domain=domain, dx=dx))[[0, -1]] == pytest.approx(ends, abs=1e-12)


def test_a_window_past_the_limit_is_refused():
    with pytest.raises(GpuaggError, match="limit is 10,000,000"):
        solve(domain=[0, 1], dx=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("c", "side"), [(-4, "left"), (4, "right")])
def test_mass_at_the_edge_fails_that_member_alone(backend, c, side):
    source = study("c * v - (1 - v)^2", domain=[-0.2, 1.2], end=0.5, save=[0, 0.5], sweep={"grid": {"c": [0, c]}})
    with pytest.warns(GpuaggWarning, match=rf"member 1 \(c = {c}\): mass reached the {side} edge.*Widen grid\.domain"):
        result = gpuagg.run(source, backend=backend, workers=1)
    assert result["status"].to_numpy().tolist() == [1, 2]
    assert result["u"].notnull().all("x").to_numpy().tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize("backend", BACKENDS)
def test_mass_that_touches_the_edge_between_saved_times_is_caught(backend):
    # The dense block spills over the edge of the window, and is drawn back by the large herd.
    source = study(initial={"blocks": [[0.02, 0.03, 50], [0.7, 0.85, 10]]}, end=1, save=2)
    wide = gpuagg.run(source | {"grid": {"dx": 0.01, "domain": [-1, 1]}}, backend=backend)
    assert wide["u"].sel(x=slice(None, 0.01)).max() < 1e-12
    with pytest.warns(GpuaggWarning, match="left edge"):
        narrow = gpuagg.run(source | {"grid": {"dx": 0.01, "domain": [0, 1]}}, backend=backend)
    assert narrow["status"].item() == 2
    assert narrow["steps"].item() == 2


@pytest.mark.parametrize("domain", [[0.1, 1], [0.4, 1], [0, 0.5], [5, 6], [0.1, 0.105]])
def test_initial_mass_on_or_beyond_the_edge_is_never_done(domain):
    with pytest.raises(gpuagg.GpuaggError, match="starts on or beyond"):
        solve(domain=domain)


def test_a_member_that_starts_at_the_edge_fails_alone():
    with pytest.warns(GpuaggWarning, match="starts on or beyond the left edge"):
        result = solve(initial={"blocks": [["a", 0.6, 1]]}, domain=[0, 1], end=0.01, sweep={"grid": {"a": [0, 0.4]}})
    assert result["status"].data.tolist() == [2, 1]
    assert result["u"][0].isnull().all()
