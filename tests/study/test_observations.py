import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.study.checked import check_study
from gpuagg.study.observations.reading import read_observations
from gpuagg.study.observations.stretches import around_centres
from tests.support.studies import study

# (time, from, to, count)
ROWS = [(0, 0, 50, 3), (0, 50, 100, 5), (12, 0, 50, 4), (12, 50, 100, 6)]


def read(tmp_path, source, diffusion="0.1 * u", parameters=None, **columns):
    keys = study(diffusion=diffusion, end=24) | {"fit": {"columns": columns}, "parameters": parameters or {}}
    if isinstance(source, str):
        (tmp_path / "seen.csv").write_text(source, encoding="utf-8")
        source = tmp_path / "seen.csv"
    return read_observations(source, check_study(keys, to_fit=True))


def rows_of(found):
    seen = found.take(found.is_seen)
    return sorted(zip(seen.time, seen.start, seen.end, seen.value, strict=True))


@pytest.mark.parametrize(
    "source",
    [
        "Census\nTime (h);From [m];To [m];Count\n0,0;0;50;3\n0;50;100;5\n12;0;50;4\n12;50;100;6\n",
        "time,x,count\n12,75,6\n0,25,3\n0,75,5\n12,25,4\n",
        "from,to,0,12\n0,50,3,4\n50,100,5,6\n",
        "x\t0\t12\n25\t3\t4\n75\t5\t6\n",
        '"from","to","X0","X12"\n"1",0,50,3,4\n"2",50,100,5,6\n',
        ",Time (h),\nx,t=0,t=12\n25,3,4\n75,5,6\n",
        "x;0;12,0 h\n25;3;4\n75;5;6\n",
        pd.DataFrame(ROWS, columns=["time", "from", "to", "count"]),
        pd.DataFrame(ROWS, columns=["time", "from", "to", "n"]).pivot(index=["from", "to"], columns="time", values="n"),
    ],
)
def test_each_layout_gives_the_same_counts(tmp_path, source):
    found = read(tmp_path, source)
    assert (found.are_counts, rows_of(found)) == (True, ROWS)


def test_fractions_under_times_are_densities(tmp_path):
    found = read(tmp_path, "x,0,12\n25,0.5,1\n75,2,3\n")
    assert (found.are_counts, found.start.tolist(), found.time.tolist()) == (False, [25, 75] * 2, [0, 0, 12, 12])


def test_replicates_in_columns_are_experiments_and_one_warning_names_the_unused_columns(tmp_path):
    text = "No,Position,Cells1,Cells2,Mean,Time\n1,25,3,30,16.5,0\n2,75,5,50,27.5,0\n"
    with pytest.warns(GpuaggWarning, match="the columns 'No', 'Mean' are left out") as said:
        found = read(tmp_path, text, time="Time", x="Position", count=["Cells1", "Cells2"])
    assert len(said) == 1
    assert found.experiment.tolist() == ["Cells1", "Cells1", "Cells2", "Cells2"]
    assert (found.value.tolist(), found.end.tolist()) == ([3, 5, 30, 50], [50, 100, 50, 100])


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "NaN", "#N/A", "-", "?", "."])
def test_rows_with_a_missing_value_are_left_out_and_counted(tmp_path, missing):
    text = f"time,from,to,count\n{missing},0,50,9\n" + "".join("{},{},{},{}\n".format(*row) for row in ROWS)
    with pytest.warns(GpuaggWarning, match=r"2 rows with a missing value are left out, of 6 \(line 2, line 7\)"):
        assert rows_of(read(tmp_path, f"{text}24,0,50,{missing}\n")) == ROWS


def test_a_dataframe_may_lack_values_too_and_a_lacking_count_keeps_its_neighbours_stretches(tmp_path):
    frame = pd.DataFrame({"time": 1, "x": [5, 15, 25, 35, 45], "count": pd.array([1, None, 3, None, 5], "Int64")})
    with pytest.warns(GpuaggWarning, match="2 rows with a missing value"):
        assert rows_of(read(tmp_path, frame)) == [(1, 0, 10, 1), (1, 20, 30, 3), (1, 40, 50, 5)]


@pytest.mark.parametrize(
    ("heading", "cells", "columns"),
    [
        ("treated", ("0", "1"), {}),
        ("Treated", ("FALSE", "TRUE"), {}),
        ("dose", ("0", "1"), {"treated": "dose"}),
        ("condition", ("control", "the drug"), {"treated": {"condition": "The drug"}}),
    ],
)
def test_a_column_sets_a_parameter(tmp_path, heading, cells, columns):
    text = f"time,from,to,count,{heading}\n" + "".join(f"1,0,1,2,{cell}\n" for cell in cells)
    found = read(tmp_path, text, "2^treated * u", **columns)
    assert (found.conditions["treated"].tolist(), found.experiment.tolist()) == ([0, 1], ["treated = 0", "treated = 1"])


def test_a_column_in_another_letter_case_leaves_a_fixed_parameter_alone(tmp_path):
    with pytest.warns(GpuaggWarning, match="'K' is left out"):
        assert not read(tmp_path, "time,from,to,count,K\n1,0,1,2,7\n", "k * u", {"k": 1}).conditions


def test_repeats_that_disagree_point_to_experiments_and_those_that_differ_by_effort_do_not(tmp_path):
    rows = {"time": [1] * 4, "from": [0, 1] * 2, "to": [1, 2] * 2, "count": [20, 30, 80, 120]}
    with pytest.warns(GpuaggWarning, match="disagree far more than chance allows.* a column experiment.* conditions"):
        read(tmp_path, rows)
    read(tmp_path, rows | {"effort": [1, 1, 4, 4]})
    assert read(tmp_path, rows | {"experiment": [1.0, 1.0, 2.0, 2.0]}).experiment.tolist() == ["1", "1", "2", "2"]


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.permutations(range(9)), st.integers(0, 8))
def test_centres_give_back_their_stretches_in_any_order_and_with_one_absent(first, width, order, absent):
    numbers = np.array([number for number in order if number != absent])
    start, end = around_centres(first + (numbers + 0.5) * width, np.zeros(8), "")
    np.testing.assert_allclose(
        [start, end], [first + numbers * width, first + (numbers + 1) * width], atol=1e-7 * width
    )


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0.5,0,1,-2,1", "the count is negative"),
        ("0.5,0,1,2.5,1", "the count 2.5 is not a whole number"),
        ("0.5,1,0,2,1", "the stretch from 1 to 0 is reversed"),
        ("0.5,1,1,2,1", "the stretch from 1 to 1 is empty"),
        ("25,0,1,2,1", "the time 25 is after the end"),
        ("-1,0,1,2,1", "the time -1 is before the start"),
        ("1,0,1,2,-1", "the effort is negative"),
        ("1,0,1,2,0", "the count is 2, although the effort is 0"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(GpuaggError, match=f"seen.csv, line 5: {cause}"):
        read(tmp_path, f"# seen from the hill\ntime,from,to,count,effort\n0.5,0,1,2,1\n\n{row}\n1,0,1,2,1\n")


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("time,x,u,sigma\n1,0,1,0.1\n1,1,-0.1,0", {}, "line 3: sigma must be positive"),
        ("time,from,to,count\n1,0,1,NA", {}, "every row has a missing value"),
        ("time,from,to,count,site\n1o,0,1,2,North bank\n1,0,1,2,North bank\n1,0,1,2,Weir", {}, "line 2, column 'time'"),
        ("time,from,to,counts\n1,0,1,2", {}, "no column 'count'.* Did you mean 'count'"),
        ("t,x,u\n1,0,1", {}, r"no column 'time'.*\[fit.columns\]"),
        ("time,from,to,count,x,u\n1,0,1,2,0,1", {}, "Keep one kind"),
        ("time,from,to,count\n1,0,1,0", {}, "all counts are 0"),
        ('experiment,time,x,u\n"North\nbank",1,0,1', {}, "line 3, column 'experiment': a label runs over two lines"),
        ("time,x,count\n1,0,1\n1,1,1\n1,3,1\n1,7,1", {}, "some neighbours in x are .* give the columns from and to"),
        ("time,x,count\n1,0,1\n2,1,1", {}, "does not tell the length"),
        ("x,30 min,1 h\n0,1,1\n1,1,1", {}, "written differently"),
        (
            "time,x,Cells\n1,0,1\n1,1,1",
            {"count": "Cell"},
            "fit.columns.count: .* no column 'Cell'. Did you mean 'Cells'",
        ),
        ("time,x,Cells\n1,0,1\n1,1,1", {"Cells": "count"}, "'Cells' is none of"),
        ("time,x,count\n1,0,1\n1,1,1", {"time": ["a", "b"]}, "must be one heading"),
        ("time,x,count\n1,0,1\n1,1,1", {"diffusion": "a * u"}, "'a' has no value.* a column of that name"),
        ("time,x,count,a\n1,0,1,drug", {"diffusion": "a * u"}, r'NAME = { "a" = "drug" } under \[fit.columns\]'),
        ("time,x,count,b\n1,0,1,drug", {"diffusion": "a * u", "a": {"b": "drugs"}}, "no label 'drugs', but 'drug'"),
    ],
)
def test_other_faults_are_named(tmp_path, text, keys, cause):
    with pytest.raises(GpuaggError, match=cause):
        read(tmp_path, text, **keys)


def test_errors_under_another_name_are_not_dropped_silently(tmp_path):
    with pytest.warns(GpuaggWarning, match="'sd' is left out.* under the name sigma"):
        assert read(tmp_path, "time,x,u,sd\n1,0,1,0.1\n1,1,-0.1,0.1").sigma is None
