"""How the launch code treats a device, seen from the stand-in."""

import gc
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg.backends.cupy.device import Device, DeviceError
from gpuagg.backends.cupy.layout import VARIANTS, Layout, layouts
from gpuagg.store.writer import BatchWriter
from tests.support.marching import assert_alike, filling, march
from tests.support.studies import thresholds

pytestmark = pytest.mark.cuda_source

MOST_THREADS = {variant: variant.most_threads for variant in VARIANTS}


def marching(standin):
    return [launch for launch in standin.launches if launch.kernel != "loop"]


def test_one_launch_takes_all_members_through_many_saved_times(standin, monkeypatch):
    monkeypatch.setattr("gpuagg.marching.march.perf_counter", lambda: 0.0)  # as on a fast device
    _, steps, _ = march(filling(200, steps=400, margin=60), 200, Device(0))
    assert min(steps) > 50
    assert [launch.blocks for launch in marching(standin)] == [4]


def test_launches_stay_short_on_a_slow_device(standin):
    def slow():
        if len(standin.launches) == 4:
            raise TimeoutError
        time.sleep(0.1)

    standin.machine.before_launch = slow
    with pytest.raises(TimeoutError):
        march(filling(64, steps=10**6, margin=20), 64, Device(0))
    steps = [np.diff(launch.arguments[0][:, 1:3]).max() for launch in standin.launches]
    assert steps[0] <= 1024
    assert steps[3] <= steps[0] / 8


@given(st.integers(1, 10**7))
def test_every_layout_covers_its_member_with_no_idle_tile(cells):
    found = list(layouts(cells, MOST_THREADS))
    assert found
    for variant, threads, tiles, halo in found:
        width = threads * variant.nodes
        assert threads % 32 == 0
        assert width + (tiles - 2) * (width - 2 * halo) < max(cells - 1, 1) <= width + (tiles - 1) * (width - 2 * halo)


@pytest.mark.parametrize("processors", [40, 132])
def test_a_single_fine_run_fills_the_device_and_an_ensemble_has_a_block_a_member(processors):
    def best(cells, members):
        return min(layouts(cells, MOST_THREADS), key=lambda layout: layout.step_cost(members, 1, processors))

    for cells in (10**5, 10**6):
        assert best(cells, 1).tiles >= 0.9 * processors
    assert best(1000, 1024).tiles == 1
    assert best(120, 1024).variant.in_warp


@pytest.mark.parametrize("promised", [0, 10**9])
def test_a_batch_is_cut_to_the_free_memory_and_halved_when_that_runs_out(standin, promised):
    source = filling(200, drift=(-1, 0, 1))
    whole = march(source, 200, Device(0))
    standin.launches.clear()
    # A member takes 50,400 bytes.
    standin.machine.memory, standin.machine.promised = (170_000, promised) if promised else (650_000, 0)
    assert_alike(march(source, 200, Device(0)), whole, tolerance=0)
    assert {len(launch.arguments[0]) for launch in marching(standin)} == {3}
    assert len(standin.refusals) == (2 if promised else 0)


@pytest.mark.parametrize("solver", [{}, {"scheme": "lagrangian", "particles": 20}, {"tolerance": 0.05}])
@pytest.mark.parametrize("store", [None, "out.zarr"])
def test_a_batch_frees_the_device_without_the_garbage_collector(trusted, solver, store, tmp_path):
    gc.disable()
    try:
        gpuagg.run(thresholds(dx=0.005, end=0.001, solver=solver), store and tmp_path / store, "cupy")
        free, total = trusted.cuda.runtime.memGetInfo()
    finally:
        gc.enable()
    assert trusted.launches
    assert free == total


def test_a_member_that_does_not_fit_is_named(standin):
    standin.machine.memory = 5000
    with pytest.raises(DeviceError, match=r"out of memory: one member needs 4\d,\d+ bytes, and 5,000 are free"):
        march(filling(200), 200, Device(0))


def test_a_batch_that_shares_the_device_is_not_cut_into_tiles():
    def best(batches):
        return min(layouts(938, MOST_THREADS), key=lambda layout: layout.step_cost(32, batches, 108))

    assert best(1).tiles > 1
    assert best(8).tiles == 1


@pytest.mark.parametrize("solver", [{}, {"scheme": "lagrangian", "particles": 20}])
def test_only_what_is_asked_for_comes_back(trusted, solver, without_spot_check):
    def bytes_back(variables):
        trusted.copies.clear()
        source = thresholds(uc=[6] * 10, dx=0.002, end=0.001, save=21, solver=solver, output={"variables": variables})
        cells = gpuagg.run(source, backend="cupy").sizes["x"]
        return sum(size for way, size in trusted.copies if way == "to host") / (8 * 20 * 21 * cells)

    assert bytes_back(["peak", "groups"]) < 0.03
    assert 1 <= bytes_back(["u"]) < 1.1


def test_shared_memory_beyond_the_default_is_asked_for_and_static_memory_counts(standin):
    machine, source = standin.machine, filling(1000)
    expected = march(source, 1000)
    machine.static_shared = 1000
    machine.attributes |= {"MaxSharedMemoryPerBlock": 13_000, "MaxSharedMemoryPerBlockOptin": 14_000}
    assert_alike(march(source, 1000, Device(0), Layout(VARIANTS[3], 384)), expected)  # 12,400 bytes

    # The best layout for this member, 128 threads, needs 4,200 bytes.
    machine.attributes |= {"MaxSharedMemoryPerBlock": 2000, "MaxSharedMemoryPerBlockOptin": 5000}
    standin.launches.clear()
    assert_alike(march(source, 1000, Device(0)), expected)
    assert max(launch.threads for launch in marching(standin)) < 128


def test_a_kernels_limit_on_threads_is_kept(standin):
    standin.machine.most_threads = 64
    assert_alike(march(filling(1000), 1000, Device(0)), march(filling(1000), 1000))


def test_a_batch_marches_on_its_own_stream_while_another_is_written(standin, tmp_path, monkeypatch):
    monkeypatch.setattr("gpuagg.ensemble.batching._FILLS_A_GPU", 1)
    gpuagg.run(thresholds(), backend="cupy")
    writing, marched = threading.Event(), threading.Event()
    write, first = BatchWriter.finish, []

    def before_launch():
        first.append(threading.get_ident())
        if first[0] != threading.get_ident():
            assert writing.wait(60)
            marched.set()

    def slow_write(*arguments):
        writing.set()
        assert marched.wait(60)
        write(*arguments)

    standin.machine.before_launch = before_launch
    standin.launches.clear()
    monkeypatch.setattr(BatchWriter, "finish", slow_write)
    assert (gpuagg.run(thresholds(), tmp_path / "out.zarr", "cupy")["status"] == 1).all()
    assert len({launch.stream for launch in standin.launches}) > 1


def test_a_device_that_fails_on_the_way_leaves_its_members_pending(standin, tmp_path):
    def fail():
        raise standin.CUDADriverError("CUDA_ERROR_LAUNCH_TIMEOUT")

    gpuagg.run(thresholds(), backend="cupy")
    standin.machine.before_launch = fail
    with pytest.raises(OSError, match="Stand-in 0 failed: CUDA_ERROR_LAUNCH_TIMEOUT"):
        gpuagg.run(thresholds(), tmp_path / "out.zarr", "cupy")
    assert not np.any(gpuagg.open(tmp_path / "out.zarr")["status"])
