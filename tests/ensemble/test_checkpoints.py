import os
import random
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg.store.checkpoint import Checkpoint
from tests.support.commands import command, kill, started
from tests.support.interrupting import in_small_pieces, run_until, run_with_kills
from tests.support.stores import contents, facts
from tests.support.studies import study

pytestmark = pytest.mark.usefixtures("without_spot_check")


def drifting(**changes):
    """The third member reaches the edge on the way, and the fourth is refused."""
    sweep = {"table": {"c": [0, 0.5, 9, 0], "a": [0.05, 0.1, 0.1, -1]}}
    keys = {"domain": [-0.3, 1.4], "save": 12, "sweep": sweep} | changes
    return study("v * (C0 - v) + c * v", "a * max(u - 7, 0)", **keys)


SOLVERS = {
    "paper": ({}, 9),
    "float32": ({"precision": "float32"}, 9),
    "particles": ({"scheme": "lagrangian", "particles": 30}, 9),
    "tolerance": ({"tolerance": 0.1}, 40),
}


def unbroken(source, store, backend):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gpuagg.run(source, store, backend, workers=1).load()
    return result, [str(warning.message) for warning in caught]


@pytest.fixture(autouse=True)
def _one_batch(monkeypatch):
    monkeypatch.setattr("gpuagg.ensemble.plan.batch_size", lambda *_, **__: 4)


@pytest.mark.parametrize("backend", ["numpy", "cpu"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_after_many_kills_the_store_is_the_same_to_the_byte(tmp_path, monkeypatch, backend, solver):
    in_small_pieces(monkeypatch, SOLVERS[solver][1])
    source = drifting(solver=SOLVERS[solver][0])
    expected, said = unbroken(source, tmp_path / "whole", backend)
    assert expected["status"].to_numpy().tolist() == [1, 1, 2, 5]
    assert len(list(tmp_path.glob("whole/u/c.0.*"))) > 1

    _, warned, kills = run_with_kills(source, tmp_path / "broken", [backend], most=12)
    assert kills >= 3
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")
    assert warned[-1] == said[-1]


@pytest.mark.parametrize("solver", ["paper", "particles"])
def test_another_backend_goes_on_from_a_checkpoint_also_without_u(tmp_path, monkeypatch, solver):
    in_small_pieces(monkeypatch, 9)
    source = drifting(solver=SOLVERS[solver][0], output={"variables": ["peak", "centre", "settling_time"]})
    result, _, kills = run_with_kills(source, tmp_path, ["numpy", "cpu"])
    assert (kills >= 3, result.attrs["backend"]) == (True, "cpu, numpy")
    xr.testing.assert_allclose(result, unbroken(source, None, "numpy")[0], rtol=0, atol=1e-9)


def test_a_torn_checkpoint_or_a_lost_file_is_ignored(tmp_path, monkeypatch):
    in_small_pieces(monkeypatch, 9)
    source, rng, store = drifting(), random.Random(1), tmp_path / "again"
    unbroken(source, tmp_path / "whole", "cpu")
    run_until(source, tmp_path / "broken", "cpu", 8)
    while not (list(tmp_path.glob("broken/u/c.*")) and list(tmp_path.glob("broken/.checkpoint-0/u.*"))):
        assert run_until(source, tmp_path / "broken", "cpu", 2) is None
    assert "damage" not in facts(tmp_path / "broken")

    def flip(path):
        data = bytearray(path.read_bytes())
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(data)

    def cut(path):
        os.truncate(path, rng.randrange(path.stat().st_size))

    cases = [(name, damage) for name in (".*/state.zip", ".*/u.*", "u/c.*") for damage in (flip, cut, os.unlink)]
    for pattern, damage in cases + [(".*/state.zip", flip)] * 2:
        shutil.copytree(tmp_path / "broken", store)
        damage(next(store.glob(pattern)))
        unbroken(source, store, "cpu")
        assert contents(store) == contents(tmp_path / "whole")
        shutil.rmtree(store)


def test_a_checkpoint_serves_no_other_study(tmp_path, monkeypatch):
    in_small_pieces(monkeypatch, 9)
    first, other = drifting(), drifting(initial={"blocks": [[0.1, 0.9, 2.5]]})
    assert run_until(first, tmp_path / "first", "cpu", 8) is None
    assert run_until(other, tmp_path / "other", "cpu", 1) is None
    shutil.copytree(tmp_path / "first/.checkpoint-0", tmp_path / "other/.checkpoint-0", dirs_exist_ok=True)
    xr.testing.assert_equal(unbroken(other, tmp_path / "other", "cpu")[0], unbroken(other, None, "cpu")[0])
    gpuagg.run(study(), tmp_path / "first", "numpy", overwrite=True)
    assert not list(tmp_path.rglob(".*"))


def test_checkpoints_come_at_the_interval_and_a_quick_run_writes_none(tmp_path, monkeypatch):
    in_small_pieces(monkeypatch, 1)
    clock, saved = iter(range(10**9)), []
    monkeypatch.setattr("gpuagg.ensemble.checkpointing.monotonic", lambda: next(clock))
    monkeypatch.setattr(Checkpoint, "save", lambda *_: saved.append(next(clock)))
    gpuagg.run(study(), tmp_path / "long", "numpy", checkpoint=20)
    assert len(saved) > 5
    assert set(np.diff(saved)) <= {20, 21, 22}
    saved.clear()
    gpuagg.run(study(), tmp_path / "quick", "numpy", checkpoint=10**6)
    assert not saved


def die_after_a_checkpoint():
    save = Checkpoint.save
    Checkpoint.save = lambda *arguments: (save(*arguments), kill(os.getpid()))


def test_the_command_goes_on_with_the_one_member_of_a_killed_process(tmp_path, monkeypatch):
    monkeypatch.undo()
    arguments = ["run", "example1", "--backend=numpy", "--set=grid.dx=0.02", "--set=time.save=2", "-o"]
    with started(
        tmp_path / "log", *arguments, tmp_path / "broken", "--checkpoint=1e-9", first=die_after_a_checkpoint
    ) as run:
        run.join()
    assert "has 0 of 1 member, and 1 checkpoint" in command(*arguments, tmp_path / "broken").stderr
    command(*arguments, tmp_path / "whole")
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "60", True])
def test_a_bad_interval_is_refused(tmp_path, seconds):
    with pytest.raises(gpuagg.GpuaggError, match="checkpoint must be a positive number"):
        gpuagg.run(study(), tmp_path / "out.zarr", checkpoint=seconds)
    assert not list(tmp_path.iterdir())
