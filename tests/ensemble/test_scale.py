import heapq
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg.api.study import checked
from gpuagg.ensemble.backend_choice import resolve
from gpuagg.ensemble.batching import batch_size
from gpuagg.ensemble.executors.threads import Threads
from gpuagg.ensemble.plan import make_plan
from gpuagg.store.access import FolderStore
from gpuagg.store.layout import Tiling, results_of
from tests.support.stores import snapshot
from tests.support.studies import study, thresholds


@given(st.integers(10, 10_000), st.integers(2, 200), st.integers(1, 10**7), st.integers(1, 64))
def test_a_hundred_thousand_members_take_at_most_5000_files(cells, times, steps, slots):
    size = batch_size(np.full(100_000, steps * cells), cells, "cpu", workers=slots, slots=slots)
    tiling = Tiling.of(size, times, cells)
    in_time = sum("time" in variable.dimensions for variable in results_of({}).values())
    each = len(results_of({})) + in_time * (math.ceil(times / tiling.shard[1]) - 1)
    # Beyond that, a store has more than half a terabyte.
    assert math.ceil(100_000 / tiling.batch) * each + 100 <= 5000 or cells * times > 700_000


@pytest.mark.parametrize("workers", [2, 8])
@pytest.mark.parametrize("costly", [slice(0, 16), slice(-16, None), slice(None, None, 25)])
def test_members_that_differ_a_hundredfold_in_cost_keep_all_workers_busy(workers, costly):
    a0 = np.full(400, 0.1)
    a0[costly] = 15
    plan = make_plan(checked(thresholds(uc=[10], a0=a0, domain=[0, 1], dx=0.001)), Threads(resolve("numpy"), workers))
    assert plan.steps.max() > 100 * plan.steps.min()
    busy = [0] * workers
    for batch in plan.batches:
        heapq.heapreplace(busy, busy[0] + plan.steps[batch.start : batch.stop].sum())
    assert max(busy) < 1.1 * plan.steps.sum() / workers


def test_one_long_history_streams_to_the_store(tmp_path):
    gpuagg.run(study(), tmp_path / "warm.zarr", "cpu")
    tracemalloc.start()
    try:
        result = gpuagg.run(study(domain=[-100, 100], save=500, end=0.01), tmp_path / "out.zarr", "cpu")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < result["u"].nbytes / 8
    assert result["u"][0, -1].sum() * 0.01 == pytest.approx(2)


def test_one_member_or_one_time_is_a_small_part_of_the_store(tmp_path, monkeypatch):
    source = thresholds(uc=np.linspace(6, 14, 200), a0=[0.1], dx=0.002, save=51, end=0.002)
    opened = gpuagg.run(source, tmp_path, "cpu", workers=1)
    total, get, sizes = sum(map(len, snapshot(tmp_path / "u").values())), FolderStore.get, []

    async def counting(*args, **options):
        sizes.append(len(found := await get(*args, **options)))
        return found

    monkeypatch.setattr(FolderStore, "get", counting)
    for part, share in (({"member": 77}, 0.06), ({"time": 20}, 0.17)):
        sizes.clear()
        assert opened["u"].isel(part).notnull().all()
        assert 0 < sum(sizes) < share * total
