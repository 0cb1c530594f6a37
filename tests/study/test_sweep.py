from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.api.study import checked
from tests.support.studies import study


def swept(sweep, **changes):
    given = checked(study("k * v * (C0 - v)", "a * max(u - 10, 0)", sweep=sweep, **changes))
    return given.sweep.values(range(len(given)))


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
        ({"grid": {"k": {"logspace": [1, 2, 2]}}}, "takes the ends and not their exponents"),
        ({"table": {"k": [1, 2], "a": [1]}}, "k has 2, a has 1"),
        ({"table": {"k": [], "a": []}}, "is empty"),
        ({"table": {"q": [1]}}, "no column has any of the names a, k"),
        ({"table": pd.DataFrame({"k": [1, None], "a": [1, 2]})}, "column 'k', position 1"),
        ({"table": pd.DataFrame({"k": [True], "a": [1]})}, "column 'k', position 0"),
        ({"table": pd.DataFrame([[1, 2]], columns=["k", "k"])}, "two columns"),
        ({"table": np.eye(2)}, "a DataFrame or a dict of columns"),
        ({"table": "absent.csv"}, "cannot read"),
    ],
)
def test_a_bad_sweep_is_refused(sweep, named):
    with pytest.raises(GpuaggError, match=named):
        swept(sweep)


@given(st.integers(-999, 999), st.integers(-99, 99), st.integers(1, 40), st.integers(-12, 3))
def test_even_steps_are_the_decimals_that_a_user_would_type(first, step, count, exponent):
    typed = [float(Decimal(first + i * step).scaleb(exponent)) for i in range(count)]
    assert swept({"grid": {"k": {"linspace": [typed[0], typed[-1], count]}, "a": [1]}})["k"].tolist() == typed


def test_so_are_even_ratios():
    assert swept({"grid": {"k": {"geomspace": [0.1, 1.6, 5]}, "a": [1]}})["k"].tolist() == [0.1, 0.2, 0.4, 0.8, 1.6]


@pytest.mark.parametrize(
    "table",
    [
        {"k": [1, 2], "a": np.array([0.5, 0.25], np.float32)},
        pd.DataFrame({"a (m2/s)": [0.5, 0.25], "k": [1, 2]}, index=[7, 3]),
        pd.DataFrame({"a": [0.5, 0.25], "k": [1, 2]}).convert_dtypes().set_index("k"),
        np.array([(1, 0.5), (2, 0.25)], [("k", int), ("a", float)]),
    ],
)
def test_members_may_be_columns_from_python(table):
    assert {name: values.tolist() for name, values in swept({"table": table}).items()} == {
        "k": [1, 2],
        "a": [0.5, 0.25],
    }
