import json
import os
import shutil
import sys

import numpy as np
import psutil
import pytest
from zarr.storage import LocalStore

import gpuagg
from gpuagg.plot.history import history_of
from gpuagg.viewer.data import LiveStore
from tests.support.browser import CHROMIUM, model, place_on_map, viewing
from tests.support.commands import command, wait_until
from tests.support.studies import study

# A block of height h on [0, 1] drifts at the speed c; a negative height fails.
SOURCE = study(
    "c * v", "max(u - 99, 0) / 1e4", initial={"blocks": [[0, 1, "h"]]}, dx=0.05, end=0.5, save=6,
    sweep={"grid": {"c": [0, 1, 2, 3], "h": [-1, 1, 3, 5]}},
)  # fmt: skip
MARKUP = "<img src=x onerror='window.ran = 1'> $$x$$"


@pytest.fixture
def store(tmp_path):
    with pytest.warns(gpuagg.GpuaggWarning):
        gpuagg.run(SOURCE, tmp_path / "out.zarr", "numpy", workers=16)
    return tmp_path / "out.zarr"


@pytest.mark.skipif(not CHROMIUM and "CI" not in os.environ, reason="needs Chromium")
def test_a_visit_with_clicks_during_a_run(store, tmp_path):
    shutil.move(store / "status/c.15", tmp_path)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["study"]["model"]["flux"] = MARKUP
    (store / "zarr.json").write_text(json.dumps(root))

    def wait_for(text):
        page.get_by_text(text).wait_for(timeout=60_000)

    def wait_for_profile(centre, mass):
        def shown():
            x, u = np.array(page.evaluate(f"['x', 'u'].map(name => [...{model('profile')}.data[name]])"))
            return len(u) and (x @ u / u.sum(), u.sum() * 0.05) == pytest.approx((centre, mass), abs=1e-3)

        wait_until(shown, 60)

    with viewing(store) as (page, server, met):
        wait_for("11 done, 4 failed (red), 1 pending (grey)")
        wait_for(MARKUP)
        states = np.reshape(page.evaluate(f"[...{model('pixels')}.data.states[0]]"), (320, 320))
        assert states[40::80, 40::80].tolist() == [[2] * 4, [1] * 4, [1] * 4, [1, 1, 1, 0]]

        page.mouse.click(*place_on_map(page, 2.2, 2.6))
        wait_for("member 10: c = 2, h = 3")
        wait_for_profile(1.5, 3)
        for _ in range(3):
            page.locator(".noUi-handle").press("ArrowLeft")
        wait_for_profile(0.9, 3)

        page.get_by_label("colour").select_option("centre")
        page.wait_for_function(f"Math.abs({model('pixels')}.data.values[0][320 * 120 + 280] - 2) < 1e-6")
        page.mouse.click(*place_on_map(page, 1, -1))
        wait_for("bad_initial_data")
        page.mouse.click(*place_on_map(page, 3, 5))
        wait_for("not done: pending")

        shutil.move(tmp_path / "c.15", store / "status")
        wait_for("12 done, 4 failed (red), 0 pending")
        wait_for_profile(2, 5)

        assert page.evaluate("window.ran") is None
        assert [entry for entry in met if not entry.startswith((page.url, "data:", "blob:"))] == []
        listening = [c.laddr.ip for c in psutil.Process(server.pid).net_connections() if c.status == "LISTEN"]
        assert listening == ["127.0.0.1"]


def test_only_what_is_shown_is_read(store, monkeypatch):
    live, get, keys = LiveStore(store), LocalStore.get, set()

    async def recording(self, key, *args, **options):
        keys.add(key)
        return await get(self, key, *args, **options)

    monkeypatch.setattr(LocalStore, "get", recording)
    history_of(live.result, 6, np.arange(6))
    assert keys == {"u/c.6.0.0"}
    live.final("peak")
    assert {key.split("/")[0] for key in keys - {"u/c.6.0.0"}} == {"peak"}


def test_a_missing_store_or_extra_is_named(store, monkeypatch):
    assert "no store" in command("view", store / "absent").stderr
    monkeypatch.setitem(sys.modules, "bokeh", None)
    refused = command("view", store)
    assert (refused.exit_code, "gpuagg[view]" in refused.stderr) == (2, True)
