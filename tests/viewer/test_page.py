import asyncio
import json
import re
import shutil
import subprocess
import sys
import urllib.error
import urllib.request

import numpy as np
import psutil
import pytest

import gpuagg
from gpuagg.plot.history import history_of
from gpuagg.store.access import FolderStore
from gpuagg.viewer.data import LiveStore
from tests.support.browser import handle_of, model, needs_chromium, place_on_map, viewing, wait_for_profile
from tests.support.commands import command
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


@needs_chromium
def test_a_visit_with_clicks_during_a_run(store, tmp_path):
    shutil.move(store / "status/c.15", tmp_path)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["study"]["model"]["flux"] = MARKUP
    (store / "zarr.json").write_text(json.dumps(root))

    def wait_for(text):
        page.get_by_text(text).first.wait_for(timeout=60_000)

    with viewing(store) as (page, server, met):
        wait_for("11 done, 4 failed (red), 1 pending (grey)")
        wait_for(MARKUP)
        states = np.reshape(page.evaluate(f"[...{model('pixels')}.data.states[0]]"), (320, 320))
        assert states[40::80, 40::80].tolist() == [[2] * 4, [1] * 4, [1] * 4, [1, 1, 1, 0]]

        page.mouse.click(*place_on_map(page, 2.2, 2.6))
        wait_for("member 10: c = 2, h = 3")
        wait_for_profile(page, 1.5, 3)
        for _ in range(3):
            handle_of(page, "time").press("ArrowLeft")
        wait_for_profile(page, 0.9, 3)

        page.get_by_label("colour").select_option("centre")
        page.wait_for_function(f"Math.abs({model('pixels')}.data.values[0][320 * 120 + 280] - 2) < 1e-6")
        page.mouse.click(*place_on_map(page, 1, -1))
        wait_for("bad_initial_data")
        page.mouse.click(*place_on_map(page, 3, 5))
        wait_for("not done: pending")

        shutil.move(tmp_path / "c.15", store / "status")
        wait_for("12 done, 4 failed (red), 0 pending")
        wait_for_profile(page, 1.1, 5)

        gpuagg.run(SOURCE | {"sweep": {"grid": {"c": [1], "h": [7]}}}, store, "numpy", overwrite=True)
        wait_for("has been replaced or deleted. Reload this page.")
        page.reload()
        wait_for("member 0: c = 1, h = 7")

        assert page.evaluate("window.ran") is None
        assert [entry for entry in met if not entry.startswith((page.url.split("?")[0], "data:", "blob:"))] == []
        listening = [c.laddr.ip for c in psutil.Process(server.pid).net_connections() if c.status == "LISTEN"]
        assert listening == ["127.0.0.1"]


def test_only_what_is_shown_is_read(store, monkeypatch):
    live, get, keys = LiveStore(store), FolderStore.get, set()

    async def recording(self, key, *args, **options):
        keys.add(key)
        return await get(self, key, *args, **options)

    monkeypatch.setattr(FolderStore, "get", recording)
    history_of(live.result, 6, np.arange(6))
    assert keys == {"u/c.6.0.0"}
    live.at("peak", 5)
    assert {key.split("/")[0] for key in keys - {"u/c.6.0.0"}} == {"peak"}


def test_a_missing_store_or_extra_is_named(store, monkeypatch):
    assert "no store" in command("view", store / "absent").stderr
    monkeypatch.setitem(sys.modules, "bokeh", None)
    refused = command("view", store)
    assert (refused.exit_code, "gpuagg[view]" in refused.stderr) == (2, True)


def _answer(address):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=60) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


async def _first_message(root, session):
    from tornado.httpclient import HTTPRequest
    from tornado.websocket import websocket_connect

    request = HTTPRequest(root.replace("http", "ws") + "ws", headers={"Origin": root.rstrip("/")})
    socket = await websocket_connect(request, subprotocols=["bokeh", session])
    message = await socket.read_message()
    socket.close()
    return message


@pytest.mark.parametrize("with_token", [True, False])
def test_the_page_and_its_socket_need_the_token_unless_that_is_turned_off(store, with_token):
    from bokeh.util.token import generate_jwt_token

    start = [sys.executable, "-m", "gpuagg", "view", store, "--no-browser", *["--no-token"] * (not with_token)]
    with subprocess.Popen(start, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = re.search(r"http://\S+", server.stderr.readline())[0]
            root, _, token = address.partition("?token=")
            assert (len(token) >= 32) == with_token
            status, page = _answer(address)
            assert status == 200
            assert "ACK" in asyncio.run(_first_message(root, re.search(r'"token":\s*"([^"]+)"', page)[1]))

            others = ["", "?token=wrong", "metadata", "autoload.js?bokeh-autoload-element=1"]
            assert {_answer(root + path)[0] for path in others} == {403 if with_token else 200}
            assert (asyncio.run(_first_message(root, generate_jwt_token("mine"))) is None) == with_token
        finally:
            server.kill()
