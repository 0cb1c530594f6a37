import codecs

import numpy as np
import pytest

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning, Study
from gpuagg.study.source import bundled_files, parse_override
from tests.support.studies import solve, study

TEXT = """# Größe
[model]
flux = "k * v * (C0 - v)"
diffusion = "0.1 * max(u - 10, 0)"
[parameters]
k = 1
[initial]
file = "transect.csv"
[grid]
dx = 0.01
[time]
end = 0.1
"""


def test_the_bundled_files_are_the_six_examples_and_eight_ensembles():
    examples = {f"example{n}": 1 for n in range(1, 7)}
    ensembles = {"threshold": 256, "nagai_mimura": 64, "phases": 256, "corridor": 4, "herds": 5120}
    ensembles |= {"swarms": 3, "opinions": 16, "invasion": 6}
    assert {name: len(Study(name)) for name in bundled_files(".toml")} == examples | ensembles
    for name in examples:
        keys = Study(name).to_dict()
        assert (keys["grid"], keys["time"]["end"]) == ({"dx": 0.001}, 0.5)


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
    ],
)
def test_a_file_is_read_in_any_unicode_form_and_finds_its_data_beside_it(tmp_path, encode):
    (tmp_path / "study.toml").write_bytes(encode(TEXT))
    (tmp_path / "transect.csv").write_text("x,u\n0,1\n1,3\n")
    result = gpuagg.run(tmp_path / "study.toml", backend="numpy")
    assert result["u"][0, 0].sum() * 0.01 == pytest.approx(2)
    assert result.attrs["initial_points"] == {"x": [0, 1], "u": [1, 3]}


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "study.toml").write_bytes(TEXT.encode("cp1252"))
    (tmp_path / "transect.csv").write_text("x,u\n0,1\n1,3\n")
    with pytest.warns(GpuaggWarning, match="line 1: not UTF-8"):
        assert Study(tmp_path / "study.toml").to_dict()["parameters"] == {"k": 1}


def test_broken_toml_is_refused_with_its_line(tmp_path):
    (tmp_path / "study.toml").write_text(TEXT.replace("0.01", "0,01"), encoding="utf-8")
    with pytest.raises(GpuaggError, match="line 10"):
        Study(tmp_path / "study.toml")


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(GpuaggError, match="Did you mean 'threshold'"):
        Study("treshold")


def test_a_study_file_cannot_run_code(tmp_path):
    witness = tmp_path / "witness"
    with pytest.raises(GpuaggError, match=r"model\.flux"):
        Study(study(f"open({str(witness)!r}, 'w')"))
    assert not witness.exists()


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("grid.dx", 0, "grid.dx: must be greater than 0"),
        ("grid.dx", "fine", "grid.dx: must be a finite number"),
        ("grid.dx", True, "grid.dx: must be a finite number"),
        ("time.end", float("nan"), "time.end: must be a finite number"),
        ("grid.domian", [0, 1], "Did you mean 'domain'?"),
        ("grid.domain", [1, 0], "low < high"),
        ("dx", 0.1, "belongs under [grid]"),
        ("grid", 1, "grid: must be a table"),
        ("grid", {}, "grid.dx is missing"),
        ("grid.dx.x", 1, "is a value, not a table"),
        ("time.save", 1, "at least 2"),
        ("time.save", 2.5, "whole number"),
        ("time.save", [0.1, 0.6], "between 0 and end"),
        ("time.save", 10**9, "limit is 1,000,000"),
        ("time.condition", "strict", "'monotone' or 'convergence'"),
        ("initial.file", "a.csv", "exactly one of blocks, density, file, x; found blocks and file"),
        ("initial", {"density": "1"}, "go together"),
        ("initial.blocks", [[0, 1]], "initial.blocks[0]: must be [from, to, density]"),
        ("initial.blocks", [[0, 1, "C0"]], "cannot use 'C0'"),
        ("model.flux", "u * v", "model.flux cannot use 'u'"),
        ("model.flux", "k * v", "'k' has no value"),
        ("model.flux", "e^v", "write exp(1)"),
        ("model.flux", "erf * v", "write erf(...)"),
        ("model.flux", lambda v: v, "not a Python function"),
        ("initial", {"density": np.exp, "support": [0, 1]}, '{"x": x, "u": f(x)}'),
        ("initial", np.exp, '{"x": x, "u": f(x)}'),
        ("initial", {"x": [0, 1], "u": np.exp}, "f(x) at the points"),
        ("initial", {"x": [0, 1]}, "x and u go together"),
        ("initial", {"x": [0, 1, 2], "u": [1, 1]}, "x has 3, u has 2"),
        ("initial", {"x": [0, 1], "u": [1, np.nan]}, "column 'u', position 1: 'nan'"),
        ("initial", {"x": [0, 1], "u": np.ma.array([1, 9], mask=[0, 1])}, "column 'u', position 1"),
        ("initial", {"x": [0, "1"], "u": [1, 1]}, "column 'x', position 1"),
        ("initial", {"x": np.eye(2), "u": [1, 1]}, "has the shape (2, 2)"),
        ("initial", {"x": [0, 1], "u": [1, -1]}, "position 1: the density is negative"),
        ("grid.boundary", "periodic", "needs the places of the ends of a ring"),
        ("grid.periodic", True, 'set grid.boundary = "periodic"'),
        ("grid.boundary", "Neumann", 'No mass crosses "walls"'),
        ("grid.boundary", "walls", "give grid.domain"),
        ("grid", {"dx": 0.03, "domain": [0, 1], "boundary": "walls"}, "[0, 1.02], or grid.dx = 0.0303"),
        ("grid", {"dx": 0.5, "domain": [0, 1], "boundary": "walls"}, "3 cells or more"),
        ("parameters.pi", 3, "cannot be named 'pi'"),
        ("parameters.C0", 3, "cannot be named 'C0'"),
        ("solver.scheme", "euler", "lagrangian"),
        ("solver.precision", "float16", "float32"),
    ],
)
def test_a_bad_key_is_refused_by_name(key, value, named):
    with pytest.raises(GpuaggError) as refusal:
        Study("example1", {key: value})
    assert named in str(refusal.value)


@pytest.mark.parametrize(
    "name", ["mass", "time", "member", "status", "dt", "steps", "centre", "peak", "width", "groups"]
)
def test_a_name_of_the_store_is_refused(name):
    with pytest.raises(GpuaggError, match=f"cannot be named '{name}'"):
        Study(study(f"{name} * v", sweep={"grid": {name: [1, 2]}}))


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
def test_a_parameter_may_have_any_other_name(backend, tmp_path):
    names = ["lambda", "double", "gamma", "E", "I", "None", "s", "c", "t0", "flux", "math", "λ", "u_c", "__class__"]
    names += ["sign", "tan", "pow"]
    source = study(f"-({' + '.join(names)} - v)^2", sweep={"grid": {name: [1 / len(names)] for name in names}})
    result = gpuagg.run(source, tmp_path / "out.zarr", backend=backend)
    assert all(result.coords[name].to_numpy().tolist() == [1 / len(names)] for name in names)
    assert np.abs(result["u"].to_numpy() - solve()["u"].to_numpy()).max() < 1e-11


def test_a_parameter_that_no_formula_uses_is_pointed_out():
    with pytest.warns(GpuaggWarning, match="'K'. Did you mean 'k'"):
        Study("threshold", {"parameters.K": 2})
    with pytest.warns(GpuaggWarning, match="no effect"):
        Study("threshold", {"parameters.uc": 2})
    with pytest.raises(GpuaggError, match="varies 'K', which no formula uses"):
        Study("threshold", {"sweep.grid.K": [1, 2]})


@pytest.mark.parametrize(
    ("text", "value"),
    [("a.b=0.002", 0.002), ("a.b = .5", 0.5), ("a.b=[0, 1]", [0, 1]), ("a.b=v * (v <= 1)", "v * (v <= 1)")],
)
def test_an_override_is_toml_or_bare_text(text, value):
    assert parse_override(text) == ("a.b", value)


def test_a_dict_may_hold_numpy_values_and_is_left_as_it_was():
    source = study("k * v", dx=np.float64(0.02), save=np.int64(4), sweep={"grid": {"k": np.arange(3)}})
    assert len(Study(source, {"grid.dx": 0.5})) == 3
    assert source["grid"]["dx"] == 0.02


def test_saved_times_are_the_decimals_that_a_user_would_type():
    assert solve(end=0.5, save=51, dx=0.05)["time"].to_numpy().tolist() == [i / 100 for i in range(51)]


def test_a_file_given_to_a_bundled_study_is_found_in_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "members.csv").write_text("uc,a0\n8,0.1\n9,0.2\n")
    monkeypatch.chdir(tmp_path)
    assert len(Study("threshold", {"sweep": {"table": "members.csv"}})) == 2


def test_a_study_pasted_from_a_paper_means_the_same(tmp_path):
    (tmp_path / "pasted.toml").write_text(
        '[Model]\nflux = "−(1 − v)² × sin(π / 2)"\ndiffusion = "α × max(u − θ, 0)"\n[PARAMETERS]\nα = 0.1\n'
        "[initial]\nblocks = [[0.1, 0.2, 5], [0.6, 0.7, 8], [0.8, 0.9, 7]]\n[grid]\ndx =\xa00.01\n"
        "[ Time ]\nend = 0.1\nsave = 3\n[Sweep]\ngrid = { θ = [10] }\n",
        encoding="utf-8",
    )
    pasted = gpuagg.run(tmp_path / "pasted.toml", tmp_path / "out.zarr", "numpy")
    assert pasted["θ"].to_numpy().tolist() == [10]
    assert np.array_equal(pasted["u"], gpuagg.run(study(), backend="numpy")["u"])


def test_two_names_that_look_alike_are_told_apart():
    with pytest.raises(GpuaggError, match=r"other characters: '\\xb5' and '\\u03bc'"):
        Study(study("\u00b5 * v", parameters={"\u03bc": 1}))


@pytest.mark.parametrize(
    "path", [r"C:\Users\me\start.csv", r"C:\data\start.csv", r"data\new.csv", r"D:\temp\first.csv"]
)
def test_a_windows_path_in_double_quotes_gets_advice_on_its_backslashes(tmp_path, path):
    keys = "[model]\nflux = 'v'\ndiffusion = 'u'\n[grid]\ndx = 0.1\n[time]\nend = 1\n"
    (tmp_path / "study.toml").write_text(f'{keys}[initial]\nfile = "{path}"\n')
    advice = "a backslash starts an escape.*forward slashes.*single quotes"
    with pytest.raises(GpuaggError, match=advice):
        gpuagg.Study(tmp_path / "study.toml")
    with pytest.raises(GpuaggError, match=advice):
        gpuagg.Study("example1", dict([parse_override(f'initial={{file = "{path}"}}')]))
