"""`[output]`, and what a store without u still gives."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
import zarr
from matplotlib.figure import Figure

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.study.output import VARIABLES
from tests.support.commands import command
from tests.support.stores import contents, facts, small_batches
from tests.support.studies import study, thresholds

PARTICLES = {"scheme": "lagrangian", "particles": 40}
FEW = {"variables": ["peak", "groups"]}
ALWAYS = {"status", "dt", "steps"}


def sweep(**changes):
    return thresholds(dx=0.02, save=12, end=0.6, **changes)


@pytest.fixture(scope="module")
def whole():
    return gpuagg.run(sweep())


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    gpuagg.run(sweep(output=FEW), path := tmp_path_factory.mktemp("output") / "few.zarr")
    return path


@pytest.mark.parametrize("names", [[], *([name] for name in VARIABLES)])
def test_each_variable_alone_is_what_it_is_among_all(whole, names):
    result = gpuagg.run(sweep(output={"variables": names}))
    assert set(result) == {*names, *ALWAYS, *["v"] * (names == ["u"])}
    xr.testing.assert_equal(result, whole[list(result)].assign_coords(whole.coords))


def test_only_what_is_asked_for_is_stored_and_the_commands_follow(store, tmp_path):
    assert {path.name for path in store.iterdir()} == {
        "zarr.json",
        "member",
        "time",
        "x",
        "uc",
        "a0",
        "peak",
        "groups",
        *ALWAYS,
    }
    assert facts(store)["variables"] == ["peak", "groups", "dt", "steps", "status"]
    assert "u is solved again" in command("info", store).stdout
    assert command("export", store, "-o", tmp_path / "t.csv").exit_code == 0
    assert (tmp_path / "t.csv").read_text().startswith("member,uc,a0,status,outcome,peak,groups,dt,steps\n")
    refused = command("plot", store, "-o", tmp_path / "a.png", "--kind=phase", "--diagnostic=width")
    assert "this result has no width, only peak, groups" in refused.stderr
    forecast = command("run", "threshold", "--dry-run", "--set=grid.dx=0.05", "--set=output.variables=peak").stdout
    assert f"{256 * (51 * 8 + 17) / 1000:.0f} kB before compression" in forecast


def test_u_in_float32_keeps_the_diagnostics_of_float64(whole, tmp_path):
    result = gpuagg.run(sweep(output={"precision": "float32"}), tmp_path / "out.zarr")
    assert (result["u"].dtype, result["v"].dtype) == (np.float32, np.float64)
    np.testing.assert_array_equal(result["u"], whole["u"].astype(np.float32))
    np.testing.assert_array_equal(result["mass"], whole["mass"])
    assert gpuagg.draw(result, "profiles", Figure().add_subplot()).lines[-1].get_label() == "exact steady"


@pytest.mark.parametrize(
    ("output", "named"),
    [
        ({"variables": ["peek"]}, "choose from u, mass, centre, peak.*Did you mean 'peak'"),
        ({"variables": ["v"]}, "worked out from u"),
        ({"variables": 3}, "must be a list of names"),
        ({"precision": "float16"}, "float32"),
    ],
)
def test_a_bad_output_is_refused(output, named):
    with pytest.raises(GpuaggError, match=named):
        gpuagg.Study(study(output=output))


@pytest.mark.parametrize("names", [["groups", "peak"], ["settling_time"]])
def test_it_resumes_to_the_same_bytes_and_only_with_the_same_variables(tmp_path, monkeypatch, names):
    small_batches(monkeypatch)
    gpuagg.run(sweep(output={"variables": names}), tmp_path)
    before = contents(tmp_path)
    (tmp_path / "status" / "c.1").unlink()
    gpuagg.run(sweep(output={"variables": [*names[::-1], "status"]}), tmp_path)
    assert contents(tmp_path) == before
    with pytest.raises(GpuaggError, match=r"output\.variables: the store has"):
        gpuagg.run(sweep(), tmp_path)


def test_history_gives_members_in_full(store, whole):
    for source in (
        store,
        gpuagg.open(store, by_parameters=True),
        gpuagg.open(store).isel(member=[1, 4], time=-1),
        whole,
    ):
        xr.testing.assert_equal(gpuagg.history(source, [4, 1]), whole.isel(member=[4, 1]))
    assert gpuagg.history(store, np.int64(2))["member"].data.tolist() == [2]
    for members, named in (([6], "there is no member 6"), ([], "a member's number"), ([0.5], "a member's number")):
        with pytest.raises(GpuaggError, match=named):
            gpuagg.history(store, members)


@pytest.mark.parametrize(("rows", "solver"), [(3, PARTICLES), (300, {"tolerance": 0.03})])
def test_history_needs_none_of_the_studys_files(tmp_path, rows, solver):
    x = np.linspace(0, 1, rows)
    (tmp_path / "members.csv").write_text("k\n1\n2\n")
    np.savetxt(tmp_path / "u.txt", np.column_stack([x, 1 + x]), header="x u")
    initial = {"file": tmp_path / "u.txt"} if rows < 100 else {"x": x, "u": 1 + x}
    source = study("k * v * (C0 - v)", initial=initial, solver=solver, sweep={"table": tmp_path / "members.csv"})
    expected = gpuagg.run(source)
    gpuagg.run(source | {"output": FEW}, tmp_path / "out.zarr")
    for name in ("members.csv", "u.txt"):
        (tmp_path / name).unlink()
    xr.testing.assert_equal(gpuagg.history(tmp_path / "out.zarr", 1), expected.isel(member=[1]))


def test_failed_and_pending_members_stay_so(tmp_path, monkeypatch):
    small_batches(monkeypatch)
    source = study("c * v", "a * u", domain=[-1, 2], sweep={"table": {"c": [20, 0, 0], "a": [0, -1, 0.1]}})
    with pytest.warns(GpuaggWarning):
        expected, _ = gpuagg.run(source), gpuagg.run(source | {"output": FEW}, tmp_path, workers=1)
    for member in range(2):
        xr.testing.assert_equal(gpuagg.history(tmp_path, member), expected.isel(member=[member]))
    shutil.rmtree(tmp_path / "status")
    pending = gpuagg.history(tmp_path, 2)
    assert (pending["status"].item(), pending["u"].count()) == (0, 0)


def test_a_disagreement_with_the_store_is_told(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    zarr.open_array(copy / "peak", mode="r+")[3, 5] *= 1.001
    gpuagg.history(copy, 2)
    with pytest.warns(GpuaggWarning, match="member 3 was solved again, and disagrees with the store: its peak"):
        gpuagg.history(copy, 3)
    assert "disagrees" in command("plot", copy, "-o", tmp_path / "a.png", "--member=3").stderr


@pytest.mark.parametrize("kind", ["profiles", "trajectories", "band"])
def test_figures_are_those_of_a_store_with_u(store, whole, kind):
    ours, expected = (gpuagg.draw(source, kind, Figure().add_subplot(), member=3) for source in (store, whole))
    assert ours.get_title() == expected.get_title()
    for line, other in zip(ours.lines, expected.lines, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), other.get_xydata())


@pytest.mark.parametrize("members", [1, 20])
def test_the_error_is_still_estimated(members):
    source = study("c * v + v * (C0 - v)", end=0.3, output=FEW, sweep={"grid": {"c": np.linspace(20, 21, members)}})
    with pytest.warns(GpuaggWarning, match="the grid is too coarse"):
        gpuagg.run(source)


def test_a_store_that_will_not_fit_is_warned_of_before_the_run(tmp_path, monkeypatch):
    source = thresholds(domain=[-20, 20], save=20, end=0.01)
    raw = 6 * 20 * 4000 * 8
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=raw / 2))
    gpuagg.run(source, tmp_path / "mostly empty.zarr")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=raw / 1000))
    with pytest.warns(GpuaggWarning, match=r"its disk has 3\.84 kB free.*output\.variables"):
        gpuagg.run(source, tmp_path / "too large.zarr")
    assert "output.variables" in command("run", "threshold", "--set=grid.dx=0.05", "--dry-run").stderr


def test_a_mean_over_members_takes_few_tasks(tmp_path):
    result = gpuagg.run(thresholds(uc=np.linspace(6, 14, 128), save=51, end=0.001), tmp_path)
    assert len(result["u"].mean("member").data.dask) < 10
    np.testing.assert_allclose(result["u"].mean("member").sum("x"), 200)
