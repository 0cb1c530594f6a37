import math
import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.analysis import sobol
from gpuagg.study.checked import check_study
from gpuagg.study.ranges import saltelli_points
from tests.support.commands import command
from tests.support.studies import study

pytestmark = pytest.mark.usefixtures("without_spot_check")

RANGES = {"uc": {"uniform": [4, 14]}, "k": {"uniform": [1, 2]}, "a0": {"loguniform": [0.1, 0.3]}}


def steady(sweep, **changes):
    keys = {"initial": {"blocks": [[-0.1, 0.1, 10]]}, "dx": 0.001, "end": 1, "sweep": sweep}
    keys |= {"solver": {"scheme": "lagrangian", "particles": 40}, "output": {"variables": ["mass", "centre", "peak"]}}
    return study("k * v * (C0 - v)", "a0 * max(u - uc, 0)", **keys | changes)


def saltelli(base, **more):
    return {"sample": {"method": "saltelli", "base": base, "ranges": RANGES} | more}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("saltelli") / "out.zarr"
    gpuagg.run(steady(saltelli(512)), path)
    return path


@pytest.fixture(scope="module")
def result(store):
    return gpuagg.open(store).load()


@pytest.fixture(scope="module")
def grid():
    return gpuagg.run(steady({"grid": {"uc": [14, 4, 9], "k": [1, 2], "a0": [0.1, 0.2, 0.3]}}))


def indices_of_the_steady_peak(of_uc, k, per_a0):
    """Of uc + k / a0, from the variance of uc, and the mean and the variance of k and of 1 / a0."""
    first = np.array([of_uc, k[1] * per_a0[0] ** 2, per_a0[1] * k[0] ** 2])
    both = k[1] * per_a0[1]
    return first / (first.sum() + both), (first + np.array([0, both, both])) / (first.sum() + both)


def test_the_steady_peak_has_its_known_indices(store):
    mean = (10 - 1 / 0.3) / math.log(3)
    known = indices_of_the_steady_peak(100 / 12, (1.5, 1 / 12), (mean, (100 - 1 / 0.09) / (2 * math.log(3)) - mean**2))
    with pytest.warns(GpuaggWarning, match="peak does not vary at time = 0.0"):
        found = gpuagg.sensitivity(store, "peak")
    assert (found["first"].dims, found["parameter"].values.tolist()) == (("parameter", "time"), ["uc", "k", "a0"])
    assert found.isel(time=0).to_dataarray().isnull().all()
    for kind, expected in zip(("first", "total"), known, strict=True):
        last = found.isel(time=-1)
        np.testing.assert_allclose(last[kind], expected, atol=0.01)
        assert ((last[f"{kind}_low"] < expected) & (expected < last[f"{kind}_high"])).all()


def test_salib_gives_the_same_indices_and_limits(result):
    from SALib.analyze import sobol as peer

    output = result["peak"].isel(time=1) ** 2
    found = gpuagg.sensitivity(result, output)
    problem = {"num_vars": 3, "names": list(RANGES), "bounds": [[0, 1]] * 3}
    theirs = peer.analyze(problem, output.to_numpy(), calc_second_order=False, num_resamples=2000, seed=1)
    for kind, name in (("first", "S1"), ("total", "ST")):
        np.testing.assert_allclose(found[kind], theirs[name], rtol=1e-10)
        np.testing.assert_allclose(found[f"{kind}_high"] - found[kind], theirs[f"{name}_conf"], rtol=0.08)


def test_with_random_points_the_limits_hold_as_often_as_they_say():
    """Ishigami's function, with a = 7 and b = 0.1."""
    a, b = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 400, 1, 1000, 3))
    x = np.where(np.vstack([np.zeros(3), np.eye(3), np.ones(3)])[:, None], b, a)
    found = sobol.of_saltelli(np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2)
    for low, high, known in ((*found[1:3], [0.3139, 0.4424, 0]), (*found[4:], [0.5576, 0.4424, 0.2437])):
        np.testing.assert_allclose(((known > low.T) & (known < high.T)).mean(axis=0), 0.95, atol=0.025)


@settings(max_examples=20)
@given(st.lists(st.integers(-5, 5), min_size=1, max_size=6).filter(any), st.sampled_from([0, 1e6]))
def test_in_a_sum_each_parameter_has_the_share_of_its_squared_factor(factors, offset):
    outputs = offset + saltelli_points(2048, len(factors), np.random.default_rng(0)) @ factors
    found = sobol.of_saltelli(outputs.reshape(2048, -1, 1))
    np.testing.assert_allclose(
        np.hstack([found.first, found.total]).T, [np.square(factors) / np.dot(factors, factors)] * 2, atol=0.01
    )


def test_a_full_grid_works_in_either_arrangement_and_any_order(grid):
    per_a0 = 1 / np.array([0.1, 0.2, 0.3])
    known = indices_of_the_steady_peak(50 / 3, (1.5, 0.25), (per_a0.mean(), per_a0.var()))
    arranged, shuffled = (
        gpuagg.open(grid, by_parameters=True),
        grid.isel(member=np.random.default_rng(0).permutation(18)),
    )
    for result, source in ((grid, grid), (arranged, arranged), (grid, arranged), (shuffled, grid)):
        found = gpuagg.sensitivity(result, source["peak"].isel(time=-1))
        np.testing.assert_allclose([found["first"], found["total"]], known, atol=0.005)
        assert found["first_low"].equals(found["first_high"])
    exact = gpuagg.sensitivity(grid, grid["uc"] + grid["k"] / grid["a0"])
    np.testing.assert_allclose([exact["first"], exact["total"]], known, rtol=1e-12)


def test_any_other_dimensions_are_kept_also_when_they_are_read_in_parts(result, monkeypatch):
    monkeypatch.setattr("gpuagg.api.sensitivity._VALUES_AT_ONCE", 1)
    chosen = xr.concat(
        [result[name].reset_coords(drop=True) for name in RANGES], xr.DataArray(list(RANGES), dims="which")
    )
    found = gpuagg.sensitivity(result, chosen * xr.DataArray([1, -2], dims="factor"))
    np.testing.assert_allclose(found["total"], np.repeat(np.eye(3)[..., None], 2, axis=2), atol=0.01)
    assert found["which"].values.tolist() == list(RANGES)


def with_status(result, members, code):
    return result.assign(status=result["status"].where(~np.isin(result["member"], members), code))


@pytest.mark.parametrize(("code", "word"), [(0, "are pending"), (2, "have failed")])
def test_a_few_members_without_a_result_are_left_out_with_a_warning_and_many_are_refused(result, grid, code, word):
    wrong = result["uc"].where(result["member"] != 7, 1e9)
    with pytest.warns(GpuaggWarning) as said:
        found = gpuagg.sensitivity(with_status(result, [7], code), wrong)
    assert (f"1 of 2,560 members {word}" in str(said[0].message), "left out" in str(said[1].message)) == (True, True)
    np.testing.assert_allclose(found["first"], [1, 0, 0], atol=0.02)
    for broken in (with_status(result, range(200), code), with_status(grid, [7], code)):
        with pytest.raises(GpuaggError, match=f"members {word}, and indices without them would be biased"):
            gpuagg.sensitivity(broken, "peak")


def test_what_has_no_indices_is_refused_with_the_cause(result, grid):
    peak = result["peak"].isel(time=-1)
    for source, of, cause in [
        (result, "mass", "mass does not vary"),
        (result, "centre", "centre does not vary"),
        (result, peak.where(peak < 20), "peak is missing for members in .* of the design's blocks"),
        (grid, grid["peak"].where(grid["uc"] < 10), "missing for some members"),
        (result, "width", "add it to output.variables"),
        (result, "paek", "Did you mean 'peak'"),
        (result, peak.to_numpy(), "a DataArray of numbers"),
        (result, peak[:100], "other members"),
        (result, peak.assign_coords(k=peak["k"] + 1), "another result"),
        (result.isel(member=(result["uc"] > 6).values), "peak", "Give them all"),
        (grid.isel(member=slice(1, None)), "peak", "neither a Saltelli design nor a full grid"),
        (gpuagg.run(steady({"sample": {"members": 4, "ranges": RANGES}})), "peak", 'method = "saltelli"'),
        (gpuagg.run(study(), backend="numpy"), "peak", "no parameter varies"),
    ]:
        with pytest.raises(GpuaggError, match=cause):
            gpuagg.sensitivity(source, of)


@given(st.integers(2, 40), st.integers(0, 3))
def test_a_design_has_its_blocks_and_is_seeded(base, seed):
    first, again = (check_study(steady(saltelli(base, seed=seed))).sweep for _ in range(2))
    blocks = np.column_stack(list(first.columns.values())).reshape(base, 5, 3)
    assert (blocks[:, 1:-1] == np.where(np.eye(3), blocks[:, -1:], blocks[:, :1])).all()
    assert (blocks[:, 0] != blocks[:, -1]).all()
    assert all(np.array_equal(first.columns[name], again.columns[name]) for name in RANGES)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"method": "saltelli", "members": 50}, "takes base in place of members"),
        ({"base": 8}, 'base goes with method = "saltelli"'),
        ({}, "members is missing"),
        ({"method": "saltelli", "base": 10**7}, "the limit is"),
    ],
)
def test_a_sample_of_unclear_size_is_refused(keys, cause):
    with pytest.raises(GpuaggError, match=cause):
        gpuagg.Study(steady({"sample": {"ranges": RANGES} | keys}))


def test_the_command_gives_a_table_a_file_and_a_figure(store, result, tmp_path):
    table, figure = tmp_path / "indices.csv", tmp_path / "indices.svg"
    ran = command("sensitivity", store, "--of", "peak", "--time", 0.52, "-o", table, "--plot", figure)
    expected = gpuagg.sensitivity(result, result["peak"].sel(time=0.5))
    assert ran.stdout.splitlines()[0] == "Sobol indices of peak at t = 0.5, with 95% limits."
    assert ran.stdout.splitlines()[2].split()[:2] == ["uc", f"{float(expected['first'][0]):.3f}"]
    rows = np.genfromtxt(table, delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert rows["parameter"].tolist() == list(RANGES)
    assert all(np.array_equal(rows[name], expected[name]) for name in expected)
    assert "time $t$" not in figure.read_text()
    assert command("sensitivity", store, "--of", "peak", "--plot", figure).exit_code == 0
    assert "time $t$" in figure.read_text()
    assert command("sensitivity", store, "--of", "peak", "--time", 9).exit_code == 2


@pytest.mark.parametrize("side", [0.1, 0.2])
@pytest.mark.parametrize("base", [256, 2048])
def test_the_limits_of_a_rare_outcome_hold(side, base):
    """Both of two parameters are below `side`."""
    points = [saltelli_points(base, 2, np.random.default_rng(seed)) for seed in range(100)]
    found = sobol.of_saltelli(np.stack([(x < side).all(axis=1).reshape(base, 4) for x in points], axis=-1) * 1.0)
    for low, high, known in ((*found[1:3], side / (1 + side)), (*found[4:], 1 / (1 + side))):
        assert ((low <= known) & (known <= high))[np.isfinite(low)].mean() >= 0.95


def test_a_rare_outcome_warns_and_names_a_base_that_does():
    def indices(base):
        ranges = {"a": {"uniform": [0, 1]}, "b": {"uniform": [0, 1]}}
        keys = {"sweep": saltelli(base, ranges=ranges, seed=1), "output": {"variables": ["mass"]}, "save": [0]}
        result = gpuagg.run(study("a * b * v", dx=0.1, **keys))
        return gpuagg.sensitivity(result, (result["a"] < 0.1) & (result["b"] < 0.1))

    with pytest.warns(GpuaggWarning, match="a few members carry the variance of the output") as said:
        rough = indices(256)
    fine = indices(int(re.search(r"base = (\d+)", str(said[0].message))[1]))
    for found in (rough, fine):
        assert ((found["first_low"] < 1 / 11) & (found["first_high"] > 1 / 11)).all()
    assert (fine["first_high"] - fine["first_low"] < 0.2).all()


def test_an_outcome_too_rare_for_any_estimate_is_refused_with_a_base(result):
    with pytest.raises(GpuaggError, match=r"a few members carry the variance.*base = \d+"):
        gpuagg.sensitivity(result, result["member"] == 1)


def lopsided(flux, solver):
    """The first block has its centre at 0.203 and the mass 1, whatever its width is."""
    blocks = [["0.203 - w", "0.203 + w", "0.5 / w"], [0.6, 0.7, 8]]
    sweep = {"grid": {"k": [0.5, 0.7, 1, 1.5], "w": [0.073, 0.1, 0.136]}}
    return gpuagg.run(study(flux, "0.3 * w * u", initial={"blocks": blocks}, end=0.3, sweep=sweep, solver=solver))


@pytest.mark.parametrize("solver", [{}, {"tolerance": 1e-2}, {"scheme": "lagrangian", "particles": 50}])
def test_a_constant_centre_has_no_indices_though_the_solver_moves_it(solver):
    result = lopsided("k * v * (C0 - v)", solver)
    assert np.ptp(result["centre"].data) > 1e-6
    for output in ("centre", result["centre"].isel(time=-1), result["centre"].max("time")):
        with pytest.raises(GpuaggError, match="centre does not vary beyond the solver's error"):
            gpuagg.sensitivity(result, output)


def test_a_centre_that_moves_by_far_less_than_a_cell_has_its_indices():
    result = lopsided("v * (C0 - v) + 0.003 * k * v", {"tolerance": 1e-3})
    np.testing.assert_allclose(gpuagg.sensitivity(result, result["centre"][:, -1])["first"], [1, 0], atol=0.02)


def test_a_peak_that_only_the_scheme_smears_has_no_indices():
    sweep = {"grid": {"c": [0, 0.2, 0.5, 1]}}
    result = gpuagg.run(study("c * v", "0.02 * u", initial={"blocks": [[0, 0.1, 5]]}, end=0.3, sweep=sweep))
    assert np.ptp(result["peak"].data[:, -1]) > 0.1
    with pytest.raises(GpuaggError, match="peak does not vary beyond the solver's error"):
        gpuagg.sensitivity(result, "peak")
