"""`--part K/N` for job arrays, and `--reuse` to join the parts."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg.ensemble.parts import members_of_part
from tests.support.commands import command
from tests.support.stores import facts, small_batches

# Each part alone would choose another window. With a = -1 a member is refused.
SWEEP = [
    "run",
    "threshold",
    "--backend=numpy",
    "--workers=2",
    "--set=model={flux = 'v * (C0 - v) + c * v', diffusion = 'a * max(u - 7, 0)'}",
    "--set=parameters={}",
    "--set=sweep.grid={c = [-5, 0, 1, 9, 12], a = [0.1, -1]}",
    "--set=grid.dx=0.02",
    "--set=time={end = 0.05, save = 3}",
]


@given(st.integers(1, 10**7), st.integers(1, 50))
def test_the_parts_tile_the_members_evenly(members, count):
    count = min(count, members)
    parts = [members_of_part(f"{k}/{count}", members) for k in range(1, count + 1)]
    assert [part.start for part in parts] + [members] == [0] + [part.stop for part in parts]
    assert np.ptp([len(part) for part in parts]) <= 1


@pytest.mark.parametrize(
    "changes",
    [[], ["--set=grid.domain=[-0.5, 1.3]"], ["--set=solver.tolerance=0.1", "--set=output.variables=['peak']"]],
    ids=["a chosen window", "members that reach the edge", "a tolerance"],
)
def test_the_joined_parts_are_the_whole_run_and_nothing_is_solved_again(tmp_path, monkeypatch, changes):
    small_batches(monkeypatch)
    whole = command(*SWEEP, *changes, "-o", tmp_path / "whole")
    for k, members in ((1, 3), (2, 3), (3, 4)):
        command(*SWEEP, *changes, "-o", tmp_path / str(k), "--part", f"{k}/3")
        assert facts(tmp_path / str(k))["pending"] == 10 - members

    monkeypatch.delattr("gpuagg.ensemble.solve.assemble")
    joined = command(*SWEEP, *changes, "-o", tmp_path / "all", *(f"--reuse={tmp_path / k}" for k in "312"))
    xr.testing.assert_identical(gpuagg.open(tmp_path / "all"), gpuagg.open(tmp_path / "whole"))
    counts = "{done} done, {failed} failed".format_map(facts(tmp_path / "whole"))
    assert (counts in whole.stderr, counts in joined.stderr, "Solving" in joined.stderr) == (True, True, False)


def test_a_part_is_resumed_and_its_store_takes_the_other_members_too(tmp_path, monkeypatch):
    small_batches(monkeypatch)
    store = tmp_path / "out.zarr"
    assert "members 3 to 5, of 10" in command(*SWEEP, "-o", store, "--part=2/3").stderr
    assert "Solving" not in command(*SWEEP, "-o", store, "--part=2/3").stderr
    assert "3 done, 3 failed" in command(*SWEEP, "-o", store, "--part=1/3").stderr
    assert "5 done, 5 failed" in command(*SWEEP, "-o", store).stderr
    command(*SWEEP, "-o", tmp_path / "whole")
    xr.testing.assert_identical(gpuagg.open(store), gpuagg.open(tmp_path / "whole"))


@pytest.mark.parametrize("part", ["0/3", "4/3", "3", "a/b", "1/0", "-1/3", "1/11", ""])
def test_a_bad_part_is_refused(tmp_path, part):
    ran = command(*SWEEP, "-o", tmp_path / "out.zarr", f"--part={part}")
    assert (ran.exit_code, "error: --part" in ran.stderr, list(tmp_path.iterdir())) == (2, True, [])
