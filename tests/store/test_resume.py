import os
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.ensemble.solve import Solve
from tests.support.commands import command
from tests.support.stores import assert_whole, contents, facts, run_small, snapshot
from tests.support.studies import study


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "out.zarr"
    assert run_small(path).exit_code == 0
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out.zarr")


@pytest.fixture
def solved(monkeypatch):
    members, call = [], Solve.__call__

    def recording(self, batch, *rest):
        members.extend(batch)
        return call(self, batch, *rest)

    monkeypatch.setattr(Solve, "__call__", recording)
    return members


@pytest.mark.parametrize("workers", [1, 3])
def test_only_what_is_missing_is_solved_and_the_files_are_the_same(store, original, solved, workers):
    for name in ("status/c.3", "status/c.9", "u/c.9.0.0"):
        (store / name).unlink()
    (store / "u" / ".left-behind.partial").write_bytes(b"half")
    ran = run_small(store, "--workers", workers)
    assert (ran.exit_code, sorted(solved)) == (0, [6, 7, 18, 19])
    assert "has 28 of 32 members" in ran.stderr
    assert contents(store) == contents(original)


def test_a_finished_store_is_left_alone(store, solved):
    before = {path: path.stat().st_mtime_ns for path in snapshot(store)}
    assert (run_small(store).exit_code, solved) == (0, [])
    assert {path: path.stat().st_mtime_ns for path in snapshot(store)} == before


def test_a_dry_run_forecasts_only_the_rest(store):
    (store / "status/c.3").unlink()
    before = snapshot(store)
    assert run_small(store, "--dry-run").stdout.split()[:2] == ["members", "2"]
    assert snapshot(store) == before


DAMAGE = {
    "deleted": lambda path, at: path.unlink(),
    "truncated": lambda path, at: os.truncate(path, at),
    "zeroed": lambda path, at: path.write_bytes(bytes(path.stat().st_size)),
    "one bit": lambda path, at: path.write_bytes(bytes(b ^ (i == at) for i, b in enumerate(path.read_bytes()))),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    ("name", "members"), [("u/c.4.0.0", [8, 9]), ("steps/c.0", [0, 1]), ("x/c.0", []), ("uc/c.0", [])]
)
def test_info_reports_damage_and_run_repairs_it(store, original, solved, damage, name, members):
    DAMAGE[damage](store / name, (store / name).stat().st_size // 2)
    found = facts(store)
    assert (list(found["damage"]["files"]), found["done"]) == ([name], 32 - len(members))
    assert f"damaged         {name} is " in command("info", store).stdout
    assert (run_small(store).exit_code, solved) == (0, members)
    assert contents(store) == contents(original)


@settings(max_examples=25)
@given(st.data())
def test_damage_to_any_byte_of_any_chunk_is_found(original, data):
    path = data.draw(st.sampled_from(sorted(original.glob("*/c.*"))))
    before = path.read_bytes()
    DAMAGE[data.draw(st.sampled_from(["truncated", "one bit"]))](path, data.draw(st.integers(0, len(before) - 1)))
    try:
        assert list(facts(original)["damage"]["files"]) == [path.relative_to(original).as_posix()]
    finally:
        path.write_bytes(before)


def test_whole_arrays_and_their_metadata_are_restored(store, original):
    shutil.rmtree(store / "dt")
    shutil.rmtree(store / "time")
    (store / "u" / "zarr.json").write_text("{")
    assert run_small(store).exit_code == 0
    assert contents(store) == contents(original)


def test_open_never_gives_a_member_as_done_whose_file_is_missing(store):
    (store / "u/c.4.0.0").unlink()
    with pytest.warns(GpuaggWarning, match="u/c.4.0.0 is missing"):
        assert (gpuagg.open(store)["status"] == 0).to_numpy().nonzero()[0].tolist() == [8, 9]
    (store / "x/c.0").unlink()
    with pytest.raises(GpuaggError, match=r"x/c.0 is missing"):
        gpuagg.open(store)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ("parameters.k=2", "parameters.k: the store has 1.0, this study has 2.0"),
        ("time.mu=0.1", "time.mu: the store has none, this study has 0.1"),
        ("grid.domain=[-1, 2]", "this study has [-1.0, 2.0]"),
        ("solver.precision=float32", "solver.precision: the store has 'float64'"),
        ("sweep.grid.a0=[0.05, 0.3]", "sweep.grid.a0: the store has [0.05, 0.2]"),
    ],
)
def test_another_study_is_refused_with_the_difference(store, change, shown):
    before = snapshot(store)
    ran = run_small(store, "--set", change)
    assert (ran.exit_code, snapshot(store)) == (2, before)
    assert shown in ran.stderr


def test_the_same_study_in_other_words_goes_on(store):
    domain = facts(store)["study"]["grid"]["domain"]
    assert run_small(store, "--set", "model.flux=k*v*(C0-v)", "--set", f"grid.domain={domain}").exit_code == 0
    assert_whole(store)


def test_files_are_compared_by_their_contents(tmp_path):
    def run(table, points, name="a"):
        (tmp_path / f"{name}.csv").write_text(table)
        (tmp_path / f"{name}-points.csv").write_text(points)
        files = {"sweep": {"table": tmp_path / f"{name}.csv"}, "initial": {"file": tmp_path / f"{name}-points.csv"}}
        return gpuagg.run(study("k * v * (C0 - v)", **files), tmp_path / "out.zarr", "numpy")

    first = run("k\n1\n2", "x,u\n0,1\n1,1")
    assert run("k\n1.0\n2.0", "x;u\n1;1\n0;1", "moved").identical(first)
    for table, points, shown in [
        ("k\n1\n3", "x,u\n0,1\n1,1", "k of member 1: the store has 2.0, this study has 3.0"),
        ("k\n1\n2\n3", "x,u\n0,1\n1,1", "members: the store has 2, this study has 3"),
        ("k\n1\n2", "x,u\n0,1\n1,2", "the points differ"),
    ]:
        with pytest.raises(GpuaggError, match=shown):
            run(table, points)


def test_a_given_window_is_not_taken_for_a_chosen_one(tmp_path):
    gpuagg.run(study(domain=[-1, 2]), tmp_path, "numpy")
    with pytest.raises(GpuaggError, match=r"grid.domain: the store has \[-1.0, 2.0\], this study has none"):
        gpuagg.run(study(), tmp_path, "numpy")


def test_earlier_failures_still_count(tmp_path, solved):
    for _ in range(2):
        ran = run_small(tmp_path, "--set", "sweep.grid.a0=[-1, 0.1]")
        assert (ran.exit_code, len(solved)) == (1, 32)
    assert "member 0 (uc = 4, a0 = -1) and 15 more: failed in an earlier run with bad_diffusion" in ran.stderr


def test_going_on_with_another_backend_is_said_and_recorded(store):
    (store / "status/c.3").unlink()
    assert "begun with numpy and goes on with cpu" in run_small(store, "--backend", "cpu").stderr
    assert facts(store)["backend"] == "cpu, numpy"
