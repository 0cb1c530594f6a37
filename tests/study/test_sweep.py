import numpy as np
import pytest

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning, Study
from tests.support.studies import study


def swept(sweep, **changes):
    checked = Study(study("k * v * (C0 - v)", "a * max(u - 10, 0)", sweep=sweep, **changes))
    return checked._sweep.values(range(len(checked)))


def sample(method, seed=3, members=64):
    ranges = {"k": {"uniform": [2, 6]}, "a": {"loguniform": [0.01, 100]}}
    return swept({"sample": {"method": method, "members": members, "seed": seed, "ranges": ranges}})


def test_a_grid_has_every_combination_with_the_last_key_fastest():
    values = swept({"grid": {"k": {"linspace": [1, 2, 2]}, "a": {"geomspace": [1, 100, 3]}}}, parameters={"k": 9})
    assert values["k"].tolist() == [1, 1, 1, 2, 2, 2]
    assert values["a"] == pytest.approx([1, 10, 100] * 2)


@pytest.mark.parametrize("method", ["sobol", "lhs"])
def test_sobol_and_latin_samples_put_one_member_in_each_stratum(method):
    values = sample(method)
    for unit in ((values["k"] - 2) / 4, (np.log10(values["a"]) + 2) / 4):
        assert sorted((unit * 64).astype(int)) == list(range(64))


def test_a_random_sample_is_uniform_or_log_uniform():
    values = sample("random", members=20_000)
    assert np.quantile(values["k"], [0, 0.25, 1]) == pytest.approx([2, 3, 6], abs=0.05)
    assert np.quantile(np.log10(values["a"]), [0, 0.25, 1]) == pytest.approx([-2, -1, 2], abs=0.05)


@pytest.mark.parametrize("method", ["sobol", "lhs", "random"])
def test_the_seed_decides_the_sample(method):
    first, again, other = (sample(method, seed, 10)["k"] for seed in (3, 3, 4))
    assert (first == again).all()
    assert (first != other).all()


def test_a_table_has_one_member_a_row_and_reaches_flux_diffusion_and_data(tmp_path):
    (tmp_path / "members.csv").write_text("c,a,h\n1,0.1,5\n-2,0.3,20\n")
    initial = {"blocks": [[0, 0.2, "h"]]}
    result = gpuagg.run(study("c * v", "a * u", initial=initial, sweep={"table": tmp_path / "members.csv"}))
    u, x = result["u"][:, -1], result["x"]
    assert result["a"].to_numpy().tolist() == [0.1, 0.3]
    assert u.sum("x").to_numpy() * 0.01 == pytest.approx([1, 4])
    centre = (u * x).sum("x") / u.sum("x")
    assert centre.to_numpy() == pytest.approx([0.2, -0.1])
    variance = (u * (x - centre) ** 2).sum("x") / u.sum("x")
    assert variance.to_numpy() == pytest.approx([0.04 / 12 + 2 * a * 0.1 for a in (0.1, 0.3)], rel=0.05)


def test_a_column_that_is_no_parameter_is_pointed_out(tmp_path):
    (tmp_path / "members.csv").write_text("site,k\nnorth,1\n")
    with pytest.warns(GpuaggWarning, match="'site' is left out"):
        assert list(swept({"table": tmp_path / "members.csv"}, parameters={"a": 1})) == ["k"]


@pytest.mark.parametrize(
    ("sweep", "named"),
    [
        ({"grid": {"k": []}}, "sweep.grid.k: must be a list"),
        ({"grid": {"k": {"linspace": [1, 2, 2.5]}}}, "whole count"),
        ({"grid": {"k": {"linespace": [1, 2, 2]}}}, "Did you mean 'linspace'"),
        ({"grid": {"k": {"geomspace": [0, 2, 2]}}}, "cannot reach or cross 0"),
        ({"grid": {"k": {"linspace": [1, 2, 10**6]}, "a": {"linspace": [1, 2, 10**6]}}}, "limit is 10,000,000"),
        ({"sample": {"members": 10**12, "ranges": {"k": {"uniform": [0, 1]}}}}, "limit is 10,000,000"),
        ({"sample": {"members": 2, "ranges": {"k": {"loguniform": [0, 1]}}}}, "positive"),
        ({"grid": {"k": [1]}, "table": "a.csv"}, "exactly one"),
        ({"table": "absent.csv"}, "cannot read"),
    ],
)
def test_a_bad_sweep_is_refused(sweep, named):
    with pytest.raises(GpuaggError, match=named):
        swept(sweep)
