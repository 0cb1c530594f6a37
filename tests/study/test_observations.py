import pandas as pd
import pytest

from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.study.checked import check_study
from gpuagg.study.observations import Counts, read_observations
from tests.support.studies import study

STUDY = check_study(study(end=1))


def read(tmp_path, text):
    (tmp_path / "seen.csv").write_text(text)
    return read_observations(tmp_path / "seen.csv", STUDY)


def test_a_spreadsheet_s_file_and_a_dataframe_give_the_same(tmp_path):
    found = read(tmp_path, "Census\nsite;Time (h);From [km];To [km];Count\nnorth;0,5;0;0,25;3\nsouth;1;0,25;1;0\n")
    frame = pd.DataFrame({"site": ["n", "s"], "count": [3, 0], "time": [0.5, 1], "from": [0, 0.25], "to": [0.25, 1]})
    for counts in (found, read_observations(frame, STUDY)):
        assert isinstance(counts, Counts)
        assert [column.tolist() for column in counts] == [[0.5, 1], [0, 0.25], [0.25, 1], [3, 0]]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0.5,0,1,-2", "the count is negative"),
        ("0.5,0,1,2.5", "the count 2.5 is not a whole number"),
        ("0.5,1,0,2", "the stretch from 1 to 0 is reversed"),
        ("0.5,1,1,2", "the stretch from 1 to 1 is empty"),
        ("1.5,0,1,2", "the time 1.5 is after the end"),
        ("-1,0,1,2", "the time -1 is before the start"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(GpuaggError, match=f"seen.csv, line 5: {cause}"):
        read(tmp_path, f"# seen from the hill\ntime,from,to,count\n0.5,0,1,2\n\n{row}\n1,0,1,2\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x,u,sigma\n1,0,1,0.1\n1,1,-0.1,0", "line 3: sigma must be positive"),
        ("time,from,to,count\n1,0,1,NA", "line 2"),
        ("time,from,to,counts\n1,0,1,2", "no column 'count'.* Did you mean 'count'"),
        ("t,x,u\n1,0,1", "no column 'time'"),
        ("time,from,to,count,x,u\n1,0,1,2,0,1", "Keep one kind"),
        ("time,from,to,count\n1,0,1,0", "all counts are 0"),
    ],
)
def test_other_faults_are_named(tmp_path, text, cause):
    with pytest.raises(GpuaggError, match=cause):
        read(tmp_path, text)


def test_errors_under_another_name_are_not_dropped_silently(tmp_path):
    with pytest.warns(GpuaggWarning, match="'sd' is left out"):
        assert read(tmp_path, "time,x,u,sd\n1,0,1,0.1\n1,1,-0.1,0.1").sigma is None
