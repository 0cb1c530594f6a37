import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError
from gpuagg.study.table.file import read_table
from tests.support.commands import command
from tests.support.studies import study


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(text, names=("x", "u"), required=()):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return {name: values.tolist() for name, values in read_table(path, names, required).columns.items()}

    return read


COMSOL = """% Model:              herd.mph
% Version:            COMSOL 6.1.0.252
% Dimension:          1
% Nodes:              2
% Description:        Dependent variable u
% Length unit:        m
% X                       u (mol/(m^2 s)) @ t=0
-0.5                      2
1                         3.25
"""


@pytest.mark.parametrize(
    "text",
    [
        "x,u\n-0.5,2\n1,3.25",
        "\ufeffx,u\r\n-0.5,2\r\n1,3.25\r\n",
        "u,x\r2,-.5\r325e-2,+1\r",
        "x;u\n-0,5;2\n1;3,25\n",
        "sep=;\nx;u;\n−0.5;2;\n1;3.25;\n",
        "x\tu\n-0,5\t2\n1\t3,25\n".encode("utf-16"),
        '"x","u"\n"-0,5","2"\n"1","3,25"\n',
        " X , U \n\n -0.5, 2\n,\n1, 3.25\n\n",
        "Density u along x\n\nx,u\n-0.5,2\n# a remark\n1,3.25\n",
        "u along transect\nx u error\n-0.5 2 9\n1 3.25 9\n",
        "# u x\nx u\n-0.5 2\n1 3.25\n",
        "# x u\n-0.5   2\n1 3.25\n#the end\n",
        "site,x,u\nnorth,-0.5,2\nu,1,3.25\n",
        "#,x,u\n#1,-0.5,2\n#2,1,3.25\n",
        ",x,u\n0,-0.5,2\n1,1,3.25\n",
        "x,u,note\n-0.5,2\n1,3.25,rain\n",
        "x,u,u (error)\n-0.5,2,9\n1,3.25,9\n",
        "# x [m] u u_err\n-0.5 2 9\n1 3.25 9\n",
        "# x [m]   u [kg / m]\n-0.5 2\n1 3.25\n",
        "# x   standard error   u\n-0.5 9 2\n1 9 3.25\n",
        "# x, u\n-0.5 2\n1 3.25\n",
        "# x u\n-0.5,2\n1,3.25\n",
        "# Columns: x u seed\n-0.5 2 9\n1 3.25 9\n",
        "# x u\n# u in SI\n-0.5 2\n1 3.25\n",
        "x (m, east),u (1/m),error\n-0.5,2,9\n1,3.25,9\n",
        "x;u\nm;1/m\n-0,5;2\n1;3,25\n",
        "x u\n[m] 1\n--- ---\n-0.5 2\n1 3.25\n",
        '"x" "u"\n"7" -0.5 2\n"3" 1 3.25\n',
        "x u\n1 -0.5 2\n2 1 3.25\n",
        '"site" "x" "u"\n"a" "north pole" -0.5 2\n"b" "south" 1 3.25\n',
        " x u\n -5.0D-01 0.2d+01\n 0.1+001 3.25D0\n",
        "| x | u |\n|---|---|\n| -0.5 | 2 |\n| 1 | 3.25 |\n",
        COMSOL,
        '% Model,herd.mph\n% Date,"Jan 1 2026, 12:00"\n% Nodes,2\n% x,u (1) @ t=0\n-0.5,2\n1,3.25\n',
    ],
)
def test_a_table_is_read_as_people_save_it(read, text):
    assert read(text) == read(text, required=("x", "u")) == {"x": [-0.5, 1], "u": [2, 3.25]}


@pytest.mark.parametrize(
    ("text", "values"), [("k\n0,5\n2\n", [0.5, 2]), ("k\n1,5\n1,75\n", [1.5, 1.75]), ('"k"\n"1",6\n"2",8\n', [6, 8])]
)
def test_a_lone_column_may_have_decimal_commas_or_row_names(read, text, values):
    assert read(text, ["k"]) == {"k": values}


def test_letter_case_tells_two_names_apart(read):
    assert read("A,a\n1,2\n", ["a", "A"]) == {"A": [1], "a": [2]}


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "no header"),
        ("0,1\n1,2\n", "no header"),
        ("x,u\n", "no rows"),
        ("x,u,U\n1,2,3\n", "two columns are named 'u'"),
        ("% x u @ t=0 u @ t=1\n1 2 3\n", "two columns are named 'u'"),
        ("x,u\n0,1\n1,\n", "line 3, column 'u': the value is missing"),
        ("x,u\n0,nan\n", "line 2, column 'u': 'nan' is not a finite number"),
        ("x u\nNA NA\n1 2\n", "line 2, column 'x': 'NA' is not a finite number"),
        ("x u\n***** *****\n1 2\n", "line 2, column 'x'"),
        ("x,u\n#DIV/0!,1\n1,2\n", "line 2, column 'x': '#DIV/0!' is not a finite number"),
        ("x,u\n1,2\n#N/A,#N/A\n", "line 3, column 'x'"),
        ("x,u\n0,1e999\n", "not a finite number"),
        ("x,u\n0,5,1,5\n", "line 2 has more values than the header.*semicolons"),
        ("x,u\n0,1,5\n1,2,5\n", "line 2 has more values than the header.*semicolons"),
        ("x,u,\n0,1,\n0,5,1,\n", "line 3 has more values than the header"),
        ("# x u\n0 1 9\n1 2 9\n", "line 2 has more values than the header has names: 3 against 2"),
        ("x u error\n0 1 9\n1 9\n", "line 3 has fewer values"),
        ("run,x,u,seed\n0,1,9\n", "line 2 has fewer values"),
        ("x,u\n0,1\nu,x\n1,2\n", "line 3, column 'x'"),
        ("# x u\n# u in SI\n0 1 9\n", "line 3 has more values"),
        ("# x u\n# x only\n0 nan\n", "line 3, column 'u'"),
        ("# x u\n# u x\n0 1\n2 3\n", "(?s)two ways.*line 1 .*x = 0, 2; u = 1, 3.*line 2 .*u = 0, 2; x = 1, 3"),
        ("u\n1,6\n2,8\n", "(?s)two ways.*a name before each row: u = 6, 8.*one column: u = 1.6, 2.8"),
        ("site,x,u\na,0,1\nb,1,2\nTotal,1,3\n", "line 4 is the total"),
        (",seed,u\n# x versus u\n0,9,1\n", "two ways"),
        ("x;u\n0,5;1.234\n", "one decimal mark"),
        ("x;u\n1;1.234\n", "line 2: in '1.234' the '.' may mark decimals or thousands"),
        ('x,u\n1,"1,234"\n', "decimals or thousands"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(read, text, named):
    with pytest.raises(GpuaggError, match=named):
        read(text)


def rows_of(frame, delimiter, form=repr, names=None):
    labels = [[]] * len(frame) if names is None else [[name] for name in names]
    return [
        delimiter.join([*label, *map(form, row)]) for label, row in zip(labels, frame.to_numpy().tolist(), strict=True)
    ]


def numpy_style(draw, frame, headings):
    file, delimiter = io.StringIO(), draw(st.sampled_from([" ", ",", "\t", ";"]))
    header = draw(st.sampled_from(["", "Columns: "])) + draw(st.sampled_from([" ", ", ", "   ", delimiter])).join(
        headings
    )
    np.savetxt(file, frame, delimiter=delimiter, header=header, comments=draw(st.sampled_from(["# ", "#", "% ", ""])))
    return file.getvalue().splitlines()


def pandas_style(draw, frame, headings):
    options = {
        "sep": draw(st.sampled_from(",; \t")),
        "index": draw(st.booleans()),
        "decimal": draw(st.sampled_from(".,")),
    }
    label = draw(st.sampled_from([None, False, "id"]))
    return frame.set_axis(headings, axis=1).to_csv(index_label=label, **options).splitlines()


def r_style(draw, frame, headings):
    delimiter, mark = draw(st.sampled_from([(" ", "."), (",", "."), (";", ","), ("\t", "."), (" ", ",")]))
    quoted = draw(st.sampled_from(['"{}"', "{}"])).format
    names = draw(st.sampled_from([None, range(1, len(frame) + 1), "abcdef"[: len(frame)]]))
    corner = [quoted("")] * (names is not None and delimiter != " " and draw(st.booleans()))

    def form(value):
        return repr(value).removesuffix(".0").replace(".", mark)

    rows = rows_of(frame, delimiter, form, names and list(map(quoted, names)))
    return [delimiter.join([*corner, *map(quoted, headings)]), *rows]


def comsol_style(draw, frame, headings):
    delimiter = draw(st.sampled_from(["        ", ","]))
    facts = {"Model": "a.mph", "Nodes": len(frame), "Description": ", ".join(frame.columns[1:]), "Length unit": "m"}
    above = [f"% {key},{value}" if delimiter == "," else f"% {key}:   {value}" for key, value in facts.items()]
    header = delimiter.join([headings[0], *(f"{heading} @ t=0" for heading in headings[1:])])
    return [*above, f"% {header}", *rows_of(frame, delimiter)]


def fortran_style(draw, frame, headings):
    rows = rows_of(frame, draw(st.sampled_from(["", ","])), lambda value: f"{value:26.17E}".replace("E", "D"))
    return [draw(st.sampled_from([" ", " # "])) + " ".join(headings), *rows]


def spreadsheet_style(draw, frame, headings):
    delimiter, mark = draw(st.sampled_from([(",", "."), (";", ","), ("\t", ",")]))
    units = [delimiter.join(draw(st.sampled_from(["m", "1/m", "[s]", "-"])) for _ in headings)] * draw(st.booleans())
    rows = rows_of(frame, delimiter, lambda value: repr(value).removesuffix(".0").replace(".", mark))
    return [line + delimiter * draw(st.integers(0, 1)) for line in (delimiter.join(headings), *units, *rows)]


STYLES = [numpy_style, pandas_style, r_style, comsol_style, fortran_style, spreadsheet_style]
WANTED = ("uc", "a0", "m")
REMARKS = ["# a0 in SI", "# uc only", "% run 3 of 7", "#made by hand", "# a0 versus uc", "# m = 2", "# fixed: m"]
VALUES = st.one_of(st.integers(0, 3), st.integers(-9999, 9999).map(lambda n: n / 1000), st.floats(-1e30, 1e30))


@st.composite
def written_tables(draw):
    """The text, the columns that it holds, and whether it has remarks."""
    names = draw(st.lists(st.sampled_from(WANTED), min_size=1, unique=True))
    names = draw(st.permutations(names + draw(st.lists(st.sampled_from(["seed", "error"]), unique=True))))
    rows = draw(st.lists(st.tuples(*[VALUES] * len(names)), min_size=1, max_size=4))
    frame = pd.DataFrame(rows, columns=names)
    headings = [name + draw(st.sampled_from(["", "", " [m]", "(1/m)", " (kg / m^2)", " (1)"])) for name in names]
    style = draw(st.sampled_from(STYLES))
    lines = style(draw, frame, headings)
    remarks = draw(st.lists(st.tuples(st.integers(0, 3), st.sampled_from(REMARKS)), max_size=2))
    for place, remark in remarks:
        lines.insert(place, remark)
    columns = {name: frame[name].tolist() for name in names if name in WANTED}
    return "\n".join(lines), columns, bool(remarks) or style is comsol_style


@settings(max_examples=300)
@given(written_tables())
def test_any_table_in_these_styles_reads_back_as_written_or_is_refused(read, table):
    text, expected, has_remarks = table
    try:
        assert read(text, WANTED) == expected
    except GpuaggError as error:
        refusal = str(error)
    else:
        return
    assert has_remarks or any(cause in refusal for cause in ("two ways", "decimal commas", "decimals or thousands"))


def test_a_density_that_is_negative_by_round_off_is_zero(tmp_path):
    x, path = np.linspace(1, 2, 11), tmp_path / "sine.txt"
    np.savetxt(path, np.column_stack([x, -np.sin(np.pi * x)]), header="x u")
    result = gpuagg.run(study(initial={"file": path}, end=0.001), backend="numpy")
    assert result.attrs["initial_points"]["u"][0] == 0
    assert float(result["mass"][0, 0]) == pytest.approx(0.1 / np.tan(np.pi / 20))
    blocks = [[0, 1, 1], [2, 3, "0.3 - 3 * 0.1"]]
    assert gpuagg.run(study(initial={"blocks": blocks}, end=0.001), backend="numpy")["mass"][0, 0] == pytest.approx(1)
    path.write_text("x u\n0 -1e-4\n1 1\n")
    with pytest.raises(GpuaggError, match="line 2: the density is negative"):
        gpuagg.Study(study(initial={"file": path}))


def test_a_dry_run_shows_the_columns_that_were_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "u.txt").write_text("# x [m] error u\n0 9 0\n0.5 9 2\n1 9 0\n")
    (tmp_path / "members.txt").write_text('"a0" "uc"\n"1" 0.05 6\n"2" 0.1 8\n')
    changes = ['initial={file="u.txt"}', 'sweep={table="members.txt"}', "grid.dx=0.05"]
    shown = command("run", "threshold", "--dry-run", "--backend", "numpy", *(f"--set={change}" for change in changes))
    for line in (
        "u.txt: 3 rows, lines 2 to 4",
        "x from 0 to 1, in column 1, 'x [m]'",
        "u from 0 to 2, in column 3, 'u'",
        "a0 from 0.05 to 0.1, in column 2, 'a0'",
        "uc from 6 to 8, in column 3, 'uc'",
    ):
        assert line in " ".join(shown.stdout.split())
