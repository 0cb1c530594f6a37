import pytest

from gpuagg import GpuaggError
from gpuagg.study.table import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, names=("x", "u")):
        (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return {name: values.tolist() for name, values in read_table(tmp_path / "data.csv", names).columns.items()}

    return read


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
        "# x u\n-0.5   2\n1 3.25\n",
        "site,x,u\nnorth,-0.5,2\nu,1,3.25\n",
        ",x,u\n0,-0.5,2\n1,1,3.25\n",
    ],
)
def test_a_table_is_read_as_people_save_it(read, text):
    assert read(text) == {"x": [-0.5, 1], "u": [2, 3.25]}


def test_a_lone_column_may_have_decimal_commas(read):
    assert read("k\n0,5\n2\n", ["k"]) == {"k": [0.5, 2]}


def test_letter_case_tells_two_names_apart(read):
    assert read("A,a\n1,2\n", ["a", "A"]) == {"A": [1], "a": [2]}


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("", "no header"),
        ("0,1\n1,2\n", "no header"),
        ("x,u\n", "no rows"),
        ("x,u,U\n1,2,3\n", "two columns are named 'u'"),
        ("x,u\n0,1\n1,\n", "line 3, column 'u': the value is missing"),
        ("x,u\n0,nan\n", "line 2, column 'u': 'nan' is not a finite number"),
        ("x,u\n#DIV/0!,1\n1,2\n", "line 2, column 'x': '#DIV/0!' is not a finite number"),
        ("x,u\n0,1e999\n", "not a finite number"),
        ("x,u\n0,5,1,5\n", "line 2 has more values than the header"),
        ("x,u,\n0,1,\n0,5,1,\n", "line 3 has more values than the header"),
        ("x;u\n0,5;1.234\n", "one decimal mark"),
        ("x;u\n1;1.234\n", "line 2: in '1.234' the '.' may mark decimals or thousands"),
        ('x,u\n1,"1,234"\n', "decimals or thousands"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(read, text, named):
    with pytest.raises(GpuaggError, match=named):
        read(text)
