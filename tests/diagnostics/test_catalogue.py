import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg.compiler.host import compiled_if_possible
from gpuagg.diagnostics.borders import BorderFlux
from gpuagg.diagnostics.groups import MOST_GROUPS
from gpuagg.diagnostics.history import Diagnoser
from gpuagg.diagnostics.recording import measure_densities
from gpuagg.diagnostics.request import Request
from gpuagg.model.grid import Grid
from gpuagg.study.output import VARIABLES
from tests.support.marching import lagrangian
from tests.support.studies import solve, study

GRID = Grid(0.01, -50, 1000)


def diagnose(*profiles, flux=lambda v, u: v**2):
    request = Request.of(GRID, False, VARIABLES)
    times = np.arange(len(profiles), dtype=float)
    diagnoser = Diagnoser(request, VARIABLES, times, BorderFlux(flux, GRID.dx))
    table = measure_densities(compiled_if_possible, request, np.array([profiles], float), times, np.ones((1, 1)))
    found = diagnoser.add_times(0, table)
    return {name: values[0] for name, values in (found | diagnoser.totals()).items()}


def blocks(*given):
    u = np.zeros(GRID.cells)
    for first, stop, density in given:
        u[first:stop] += density
    return u


@given(st.lists(st.tuples(st.integers(4, 20), st.integers(10, 20), st.floats(1, 3)), min_size=1, max_size=20))
def test_separate_blocks_have_their_closed_forms(parts):
    gaps, widths, heights = np.array(parts).T
    stops = np.cumsum(gaps + widths).astype(int)
    firsts, masses = stops - widths.astype(int), widths * heights * 0.01
    found = {
        name: values[0]
        for name, values in diagnose(*[blocks(*zip(firsts, stops, heights, strict=True))] * 2).items()
        if np.ndim(values)
    }
    places, total = (firsts + stops) / 200 - 0.5, masses.sum()
    assert found["mass"] == pytest.approx(total)
    assert found["centre"] == pytest.approx(places @ masses / total)
    assert (found["peak"], found["total_variation"]) == pytest.approx((heights.max(), 2 * heights.sum()))
    assert found["width"] == pytest.approx((stops[-1] - firsts[0]) / 100 - 1e-3 * total * (1 / heights[[0, -1]]).sum())
    # The spacing of the quantiles must be well under the gaps.
    if total / 200 / heights.min() < 0.02:
        assert found["groups"] == len(parts)
        assert found["group_mass"][: len(parts)] == pytest.approx(masses)
        assert found["group_place"][: len(parts)] == pytest.approx(places)
        # The chord of v^2 from m to m' has the slope m + m'.
        assert found["group_speed"][: len(parts)] == pytest.approx(2 * np.cumsum(masses) - masses)
        assert np.isnan(found["group_mass"][len(parts) :]).all()


@pytest.mark.parametrize(
    ("profile", "groups"),
    [
        (blocks((100, 400, 1), (100, 200, 0.9), (300, 400, 0.9)), 1),
        (blocks((100, 400, 1), (100, 200, 1.1), (300, 400, 1.1)), 2),
        (blocks((100, 200, 10), (200, 500, 0.1), (350, 351, 0.3), (500, 600, 10)), 2),
        (blocks((100, 200, 10), (500, 501, 0.1)), 1),
        (blocks((100, 101, 5)), 1),
    ],
    ids=["a shallow dip", "a deep dip", "a ridge", "a crumb", "one cell"],
)
def test_what_counts_as_a_group(profile, groups):
    assert diagnose(profile)["groups"] == groups


def test_groups_past_the_sixteenth_are_counted_and_not_listed():
    found = diagnose(blocks(*((10 + 40 * i, 30 + 40 * i, 1) for i in range(20))))
    assert found["groups"] == 20
    np.testing.assert_allclose(found["group_mass"][0], [0.2] * MOST_GROUPS)


def test_a_member_settles_when_its_shape_stays_also_while_it_travels():
    shapes = [
        blocks((100 + 9 * t, 200 + 9 * t + 30 * max(4 - t, 0), 100 / (100 + 30 * max(4 - t, 0)))) for t in range(11)
    ]
    assert diagnose(*shapes)["settling_time"] == 4
    assert np.isnan(diagnose(*shapes[:5])["settling_time"])
    assert np.isnan(diagnose(*shapes, np.full(GRID.cells, np.nan))["settling_time"])


@pytest.mark.parametrize("dx", [0.02, 0.01, 0.005, 0.0025])
@pytest.mark.parametrize(("name", "groups"), [("example1", 1), ("example4", 3), ("example6", 2)])
def test_the_examples_have_their_groups_on_every_grid(name, groups, dx):
    assert gpuagg.run(gpuagg.Study(name, {"grid.dx": dx, "time.save": 2}))["groups"][0, -1] == groups


def test_a_travelling_group_has_the_chords_speed_and_the_steady_width():
    final = gpuagg.run(study("0.5 * v - (1 - v)^2", dx=0.002, end=0.6, save=31)).isel(member=0, time=-1)
    assert final["centre"] == pytest.approx(0.595 + 0.5 * 0.6)
    assert (final["group_mass"][0], final["group_speed"][0]) == pytest.approx((2, 0.5))
    assert final["width"] == pytest.approx(0.12465, abs=3 * 0.002)
    # The first block walks at the speed 1.5 relative to the centre, 0.445 away, less the group's width.
    assert 0.22 < final["settling_time"] < 0.34


@pytest.mark.parametrize("solver", [{}, {"scheme": "lagrangian", "particles": 200}])
def test_a_member_is_not_settled_only_because_it_is_slow(solver):
    sweep = {"grid": {"k": [1, 0.1, 0.01, 0.003, 0.001, 1e-9]}}
    result = gpuagg.run(study("k * v * (C0 - v)", dx=0.002, end=0.5, save=51, sweep=sweep, solver=solver))
    assert 0.22 < result["settling_time"][0] < 0.34
    assert result["settling_time"][1:].isnull().all()


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_settling_does_not_depend_on_the_unit_of_time(unit):
    def settling(flux, diffusion, end, **changes):
        source = study(f"{unit} * ({flux})", f"{unit} * ({diffusion})", end=end / unit, save=51, dx=0.002, **changes)
        return gpuagg.run(lagrangian(source, 200))["settling_time"].item() * unit

    threshold, two_groups, block = "0.1 * max(u - 10, 0)", "abs(sin(pi * v))", {"blocks": [[0, 0.4, 5]]}
    assert 0.22 < settling("v * (2 - v)", threshold, 0.5) < 0.34
    assert settling(two_groups, threshold, 1) < 0.3
    assert settling("0.1234 * v", threshold, 1) == 0
    # Two groups form quickly, and then creep together or apart.
    assert np.isnan(settling(f"{two_groups} + 1e-5 * v * (2 - v)", threshold, 1))
    assert np.isnan(settling(f"{two_groups} - 1e-5 * v * (2 - v)", threshold, 1))
    # One block that has hardly begun to contract, or to diffuse.
    assert np.isnan(settling("v * (2 - v)", threshold, 1e-4, initial=block))
    assert np.isnan(settling("0", "u", 1e-6, initial=block))


def test_two_humps_that_hold_each_other_up_have_settled():
    source = study("abs(sin(pi * v)) + 0.1 * v * (2 - v)", "0.1 * u", dx=0.004, end=8, save=21)
    result = gpuagg.run(lagrangian(source, 200)).isel(member=0, time=-1)
    assert result["groups"] == 2
    assert result["settling_time"].notnull()


def test_a_failed_member_has_diagnostics_only_before_it_fails():
    with pytest.warns(gpuagg.GpuaggWarning):
        result = solve("2 * v", domain=[0, 1.1], end=0.2, save=11).isel(member=0)
    for name in ("mass", "centre", "peak", "width", "groups", "total_variation"):
        assert np.array_equal(result[name].isnull(), result["u"].isnull().all("x"))
    assert 0 < result["mass"].count() < 11
