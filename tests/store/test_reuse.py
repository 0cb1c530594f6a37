import shutil
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.ensemble import solve
from gpuagg.store.reuse import NONE, find_reusable
from gpuagg.study.checked import check_study
from tests.support.commands import command
from tests.support.stores import contents
from tests.support.studies import study, walled

pytestmark = pytest.mark.usefixtures("without_spot_check")


def source(sweep, fixed=None, **changes):
    keys = {"parameters": fixed or {"c": 0}, "sweep": sweep, "end": 0.05, "dx": 0.02} | changes
    return study("v * (C0 - v) + c * v", "a * max(u - uc, 0)", **keys)


OLD = {"grid": {"uc": {"linspace": [6, 14, 3]}, "a": {"geomspace": [0.02, 0.2, 3]}}}
FINER = {"grid": {"a": {"geomspace": [0.02, 0.2, 5]}, "uc": {"linspace": [6, 14, 5]}}}


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    path = tmp_path_factory.mktemp("old") / "old.zarr"
    gpuagg.run(source(OLD), path, "numpy", workers=2)
    return path


@pytest.fixture
def solved(monkeypatch):
    """The number of members that are marched."""
    counts, assemble = [], solve.assemble

    def counting(*arguments):
        counts.append(len(batch := assemble(*arguments)))
        return batch

    monkeypatch.setattr(solve, "assemble", counting)
    return lambda: sum(counts)


def assert_as_if_solved(result, keys):
    xr.testing.assert_allclose(result, gpuagg.run(keys, backend="numpy"), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "to_solve"),
    [
        (source(FINER), 16),
        (source(FINER, domain=[-1, 2], output={"precision": "float32"}), 16),
        (source(OLD, output={"variables": ["peak"]}), 0),
        (source({"table": {"c": [20, 0, 0, 0], "a": [0.2, 0.2, 0.02, 0.2]}}, {"uc": 10}), 1),
        (source({}, {"c": 0, "a": 0.02, "uc": 14}), 0),
    ],
    ids=["refined", "wider", "fewer variables", "newly swept, with a wider reach", "one member"],
)
def test_members_with_the_same_values_are_copied_and_the_old_store_is_only_read(old, tmp_path, solved, keys, to_solve):
    before = contents(old)
    result = gpuagg.run(keys, tmp_path, "numpy", workers=2, reuse=old)
    assert (solved(), contents(old) == before) == (to_solve, True)
    assert_as_if_solved(result, keys)


def test_the_command_says_how_many_and_leaves_out_damaged_members(old, tmp_path):
    torn = shutil.copytree(old, tmp_path / "torn.zarr")
    members = gpuagg.open(torn).sizes["member"]
    last = max(torn.glob("u/c.*"))
    last.write_bytes(last.read_bytes()[:-1])
    keys = {"model.flux": "v * (C0 - v) + c * v", "model.diffusion": "a * max(u - uc, 0)", "parameters": "{c = 0}"}
    keys |= {"grid.dx": 0.02, "time": "{end = 0.05, save = 3}", "sweep.grid": "{uc = [6, 7, 14], a = [0.02]}"}
    arguments = ["run", "threshold", "--backend=numpy", *(f"--set={key}={value}" for key, value in keys.items())]
    assert (members, "3, of which 2 are reused" in command(*arguments, "--reuse", old, "--dry-run").stdout) == (9, True)
    said = command(*arguments, "--reuse", torn, "-o", tmp_path / "new.zarr").stderr
    assert ("is corrupt" in said, "Reusing 1 of 3 members" in said, "Solving 2 members" in said) == (True, True, True)
    assert command(*arguments, "--reuse", torn, "-o", tmp_path / "new.zarr").exit_code == 0


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        (source(OLD, dx=0.025), "grid.dx: the store has 0.02, this study has 0.025"),
        (source(OLD, save=2), "time.save: the store has 3"),
        (source(OLD, {"c": 1}), "have c = 0, and no value that this study has"),
        (source(OLD, solver={"precision": "float32"}), "solver.precision"),
        (source(OLD, initial={"x": [0, 1], "u": [1, 1]}), "initial"),
    ],
)
def test_if_none_can_be_reused_it_says_why_and_solves_all(old, solved, keys, why):
    with pytest.warns(GpuaggWarning, match=rf"(?s)no member of .* can be reused: .*{why}"):
        gpuagg.run(keys, backend="numpy", reuse=old)
    assert solved() == 9


def test_what_the_old_store_lacks_is_not_made_up(tmp_path):
    for output, why in (({"variables": ["peak"]}, "it lacks u, mass"), ({"precision": "float32"}, "its u is float32")):
        gpuagg.run(source(OLD, output=output), tmp_path, "numpy", overwrite=True)
        with pytest.warns(GpuaggWarning, match=why):
            gpuagg.run(source(OLD), backend="numpy", reuse=tmp_path)


def test_a_narrower_window_takes_only_the_members_that_fit(tmp_path, solved):
    sweep, fixed = {"grid": {"c": [0, 20]}}, {"a": 0.1, "uc": 10}
    gpuagg.run(source(sweep, fixed, domain=[-1, 3]), tmp_path, "numpy")
    with pytest.warns(GpuaggWarning, match="1 of 2 members failed"):
        result = gpuagg.run(source(sweep, fixed, domain=[-0.2, 1.2]), backend="numpy", reuse=tmp_path)
    assert (result["status"].values.tolist(), solved()) == ([1, 2], 3)
    np.testing.assert_allclose(result["u"][0].sum("x") * 0.02, 2)


@pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
def test_a_cluster_reuses_a_subset_that_xarray_has_copied(old, client, tmp_path):
    gpuagg.open(old).isel(member=[8, 0, 3]).to_zarr(tmp_path / "copy.zarr")
    result = gpuagg.run(source(FINER), tmp_path / "new.zarr", "numpy", client=client, reuse=tmp_path / "copy.zarr")
    assert_as_if_solved(result, source(FINER))


def test_a_missing_store_or_the_new_one_itself_is_refused(old, tmp_path):
    before = contents(old)
    with pytest.raises(GpuaggError, match="there is no store"):
        gpuagg.run(source(OLD), tmp_path / "new.zarr", "numpy", reuse=tmp_path / "absent")
    other_name = tmp_path / "link"
    if sys.platform == "win32":  # where links need a privilege
        other_name = old / ".." / old.name.upper()
    else:
        other_name.symlink_to(old)
    with pytest.raises(GpuaggError, match="both reused and written"):
        gpuagg.run(source(FINER), other_name, "numpy", overwrite=True, reuse=old)
    assert (contents(old), (tmp_path / "new.zarr").exists()) == (before, False)


@settings(max_examples=10)
@given(st.lists(st.tuples(st.sampled_from([6, 10, 10 + 1e-9, 14]), st.sampled_from([0.02, 0.05, 0.2])), max_size=12))
def test_each_member_is_matched_with_its_own_values(old, rows):
    uc, a = zip((6, 0.02), *rows, strict=True)
    found, positions = find_reusable(check_study(source({"table": {"a": a, "uc": uc}})), old), np.full(len(a), NONE)
    positions[found.members] = found.positions
    known = {(u, b): 3 * i + j for i, u in enumerate([6, 10, 14]) for j, b in ((0, 0.02), (2, 0.2))}
    assert positions.tolist() == [known.get(row, NONE) for row in zip(uc, a, strict=True)]


def test_members_come_from_every_store_and_each_from_the_first_that_has_it(old, tmp_path, solved):
    other, useless = tmp_path / "other.zarr", tmp_path / "useless.zarr"
    gpuagg.run(source({"grid": {"uc": [6, 8], "a": [0.02, 0.2]}}, domain=[-1, 2]), other, "numpy")
    gpuagg.run(source(OLD, dx=0.025), useless, "numpy")
    before = solved()
    with pytest.warns(GpuaggWarning, match="no member of .*useless.zarr can be reused"):
        result = gpuagg.run(source(FINER), backend="numpy", reuse=[old, useless, other])
    assert solved() - before == 25 - 9 - 2
    assert_as_if_solved(result, source(FINER))
    with pytest.raises(GpuaggError, match="both reused and written"):
        gpuagg.run(source(FINER), other, "numpy", reuse=(old, other))


def test_the_command_takes_reuse_several_times(tmp_path):
    run = ["run", "threshold", "--backend=numpy", "--set=grid.dx=0.02", "--set=time.end=0.02"]
    for uc in (6, 7):
        command(*run, f"--set=sweep.grid={{uc = [{uc}], a0 = [0.1]}}", "-o", tmp_path / f"{uc}.zarr")
    stores = [f"--reuse={tmp_path / f'{uc}.zarr'}" for uc in (6, 7)]
    said = command(*run, "--set=sweep.grid={uc = [6, 7, 8], a0 = [0.1]}", *stores, "-o", tmp_path / "all.zarr").stderr
    assert (said.count("Reusing 1 of 3 members"), "Solving 1 member " in said, "--reuse" in said) == (2, True, False)


def test_members_whose_tails_an_older_release_overlooked_are_solved_again(tmp_path, solved, monkeypatch):
    keys = {"initial": {"blocks": [[0.2, 0.3, 10]]}, "end": 1000, "solver": {"tolerance": 0.01}}
    drifting = walled("v * (1 - v)", "D * u", sweep={"grid": {"D": [0.004, 0.02]}}, **keys)
    with monkeypatch.context() as patch:
        patch.setattr("gpuagg.store.layout.software", lambda: {"gpuagg": "0.2.0"})
        gpuagg.run(drifting, tmp_path)
    with pytest.warns(GpuaggWarning, match="thin tails push the groups of 1 of its members"):
        gpuagg.run(drifting, reuse=tmp_path)
    assert solved() == 2 + 1
