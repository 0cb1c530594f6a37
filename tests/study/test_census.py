"""A census as initial data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.study.census import census_of
from gpuagg.study.checked import check_study
from gpuagg.study.ground import Ground
from gpuagg.study.observations.reading import read_observations


def study(tmp_path, text, **keys):
    (tmp_path / "census.csv").write_text(text)
    return {
        "model": {"diffusion": "0.001 * u"},
        "initial": {"file": tmp_path / "census.csv"},
        "grid": {"dx": 0.25, "domain": [0, 2], "boundary": "walls"},
        "time": {"end": 1, "save": [0]},
    } | keys


def start_of(source):
    return gpuagg.run(source)["u"].to_numpy().reshape(-1, 8)[:, ::2].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "from,to,count\n0,0.5,1\n1,2,6\n0.5,1,0\n",
        "from,to,u\n0,0.5,2\n0.5,1,0\n1,2,6\n",
        "x;count\n0,25;1\n0,75;0\n1,25;3\n1,75;3\n",
        "time,from,to,count,effort\n7,-1,0.5,3,3\n7,0.5,1,0,1\n7,1,2,4,1\n7,1,2,14,2\n",
    ],
)
def test_stretches_become_blocks_that_keep_the_total(tmp_path, text):
    assert start_of(study(tmp_path, text)) == [[2, 0, 6, 6]]


def test_a_stretch_may_cross_the_ends_of_a_ring(tmp_path):
    ring = {"dx": 0.25, "domain": [0, 2], "boundary": "periodic"}
    assert start_of(study(tmp_path, "from,to,count\n-0.5,0.5,4\n0.5,1.5,2\n", grid=ring)) == [[4, 2, 2, 4]]


def test_counts_are_divided_by_the_scale_which_a_store_then_remembers(tmp_path):
    source = study(tmp_path, "from,to,count\n0,2,8\n", fit={"scale": "q"}, sweep={"grid": {"q": [1, 2]}})
    assert start_of(source) == [[4] * 4, [2] * 4]
    assert gpuagg.history(gpuagg.run(source | {"output": {"variables": ["peak"]}}), 1)["u"].max() == 2
    gpuagg.run(source, tmp_path / "out.zarr")
    with pytest.raises(GpuaggError, match=r"fit.scale: the store has 'q'"):
        gpuagg.run(source | {"fit": {"scale": "2 * q"}}, tmp_path / "out.zarr")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,from,to,count\n5,0,2,9\n3,0,1,1\n3,1,2,0\n", "starts from the earliest, 3"),
        ("from,to,count\n0,1,1\n1.5,2,0\n", "no row from 1 to 1.5, so that ground starts empty"),
    ],
)
def test_what_is_left_out_or_taken_as_empty_is_named(tmp_path, text, warning):
    with pytest.warns(GpuaggWarning, match=warning):
        assert start_of(study(tmp_path, text)) == [[1, 1, 0, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("from,to,count\n0,1,1\n1,2,-1\n", "line 3: count is negative"),
        ("from,to,count\n1,0,1\n", "line 2: the stretch from 1 to 0 is reversed"),
        ("from,to,count\n0,1,NA\n", "line 2, column 'count'"),
        ("from,to,number\n0,1,1\n", "it needs a column count"),
    ],
)
def test_a_bad_table_of_stretches_is_refused(tmp_path, text, cause):
    with pytest.raises(GpuaggError, match=cause):
        gpuagg.Study(study(tmp_path, text))


@given(st.lists(st.floats(-0.2, 1), min_size=6, max_size=6))
def test_negative_densities_are_set_off_against_their_neighbours(values):
    keys = {"model": {"diffusion": "u"}, "grid": {"dx": 1}, "time": {"end": 1}, "fit": {"start": "census"}}
    x, u = np.array([0, 1, 1.5, 3, 4, 6, 7]), np.insert(values, 3, 2.0)
    rows = read_observations({"time": np.zeros(7), "x": x, "u": u}, check_study(keys))
    density = census_of(rows, Ground(-np.inf, np.inf, ring=False), "").density(u[None])[0]
    assert density.min() >= 0
    assert np.trapezoid(density, x) == pytest.approx(np.trapezoid(u, x))
