"""The live page, as a file and in a notebook too. A block of height h on [0, 1] drifts at the speed c."""

import re
import threading
import tomllib

import numpy as np
import pytest
import tomli_w

import gpuagg
from gpuagg.viewer.data import LiveStore
from gpuagg.viewer.solving import LatestSolver
from gpuagg.viewer.static_page import write_page
from tests.support.browser import (
    element_of,
    handle_of,
    model,
    needs_chromium,
    place_on_map,
    viewing,
    visiting,
    wait_for_profile,
)
from tests.support.commands import command, wait_until
from tests.support.studies import study

BLOCK = study("c * v", "max(u - 99, 0) / 1e4", initial={"blocks": [[0, 1, "h"]]}, dx=0.05, end=0.5, save=6)
SWEEP = BLOCK | {"sweep": {"grid": {"c": [0, 1, 2, 3], "h": [1, 3, 5]}}, "solver": {"tolerance": 0.01}}
MARKUP = "<img src=x onerror='window.ran = 1'>"


def errors_in(met):
    return [entry for entry in met if not entry.startswith(("http://127.0.0.1", "data:", "blob:", "file:"))]


def type_into(page, name, text):
    field = element_of(page, name).query_selector("input")
    field.fill(text)
    field.press("Enter")


@needs_chromium
def test_a_study_follows_its_sliders_and_fields_and_can_be_saved(tmp_path):
    (tmp_path / "mine.toml").write_text(tomli_w.dumps(BLOCK | {"parameters": {"c": 1, "h": 2}}))
    with viewing(tmp_path / "mine.toml") as (page, _, met):
        wait_for_profile(page, 1, 2)
        page.get_by_text("Estimated error").wait_for()
        assert page.evaluate(f"{model('map')} === null")

        box = handle_of(page, "slider c").bounding_box()
        page.mouse.move(box["x"] + 5, box["y"] + 5)
        page.mouse.down()
        page.mouse.move(box["x"] + 160, box["y"] + 5, steps=8)
        wait_for_profile(page, 1.5, 2)
        page.mouse.up()

        type_into(page, "model.flux", f"c * {MARKUP}")
        page.wait_for_function(f"{model('fault of model.flux')}.text.startsWith('model.flux: ')")
        type_into(page, "model.flux", "-q * c * v")
        page.get_by_text("'q' has no value").wait_for()
        type_into(page, "set", "q = 0.5")
        wait_for_profile(page, 0, 2)
        assert not page.evaluate(f"{model('fault of model.flux')}.visible")

        with page.expect_download() as download:
            page.get_by_role("button", name="Download this study").click()
        saved = gpuagg.run(tomllib.loads(download.value.path().read_text()))
        assert saved["centre"][0, -1].item() == pytest.approx(0, abs=1e-6)

        page.wait_for_function("location.search.includes('set.q=0.5')")
        page.reload()
        page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        wait_for_profile(page, 0, 2)
        page.get_by_role("button", name="Play").click()
        page.wait_for_function(f"{model('time')}.value == 2")
        assert (page.evaluate("window.ran"), errors_in(met)) == (None, [])


@needs_chromium
def test_a_store_has_sliders_pins_filters_and_a_map_that_zooms_and_the_address_keeps_them(tmp_path):
    gpuagg.run(SWEEP, tmp_path / "out.zarr")
    with viewing(tmp_path / "out.zarr") as (page, _, met):
        page.mouse.click(*place_on_map(page, 2, 3))
        wait_for_profile(page, 1.5, 3)
        assert page.evaluate(f"[{model('slider c')}.value, {model('slider h')}.value]") == [2, 3]
        page.get_by_role("button", name="Pin", exact=True).click()
        handle_of(page, "slider c").press("End")
        wait_for_profile(page, 2, 3)

        page.get_by_label("colour").select_option("groups")
        page.wait_for_function(f"{model('colours')}.palette.length == 1")
        page.get_by_label("colour").select_option("centre")
        handle_of(page, "map time").press("ArrowLeft")
        page.wait_for_function(f"Math.abs({model('pixels')}.data.values[0][319] - 1.7) < 1e-5")
        page.evaluate(f"{model('filters')}.value = ['centre']")
        page.get_by_text("12 of 12 members pass").wait_for()
        handle_of(page, "within centre").press("ArrowRight")
        page.get_by_text("9 of 12 members pass").wait_for()
        page.mouse.move(*place_on_map(page, 3, 5))
        page.locator(".bk-tooltip-row-value").get_by_text("1.7").wait_for()

        page.wait_for_function("/within.centre=0.506.*pins=7&set.c=3/.test(location.search)")
        page.reload()
        page.get_by_text("9 of 12 members pass").wait_for()
        wait_for_profile(page, 2, 3)
        (x,), (u,) = page.evaluate(f"['xs', 'ys'].map(name => {model('pins')}.data[name].map(row => [...row]))")
        assert np.dot(x, u) / np.sum(u) == pytest.approx(1.5, abs=1e-3)

        page.mouse.move(*place_on_map(page, 1, 3))
        page.mouse.wheel(0, -300)
        page.wait_for_function(f"{model('pixels')}.data.dw[0] < 3.9")
        assert errors_in(met) == []


@needs_chromium
def test_the_file_needs_no_server_and_says_what_it_leaves_out(tmp_path, monkeypatch):
    result = gpuagg.run(SWEEP | {"output": {"variables": ["peak", "centre"]}})
    monkeypatch.setattr("gpuagg.viewer.static_page.HISTORY_BYTES", 2500)
    live = LiveStore(result)
    live.name = f"{MARKUP}<script>window.ran = 1"
    said = write_page(live, tmp_path / "page.html")
    kept = int(re.match(r"This file has the histories of (\d+) of 12 members", said)[1])
    assert 1 < kept < 12
    with visiting((tmp_path / "page.html").as_uri()) as (page, met):
        page.get_by_text(f"The other {12 - kept} are left out").wait_for()
        page.get_by_label("colour").select_option("centre")
        page.wait_for_function(f"Math.abs({model('pixels')}.data.values[0][199] - 2) < 1e-5")
        left_out = 0
        for member in range(12):
            page.evaluate(f"{model('caption')}.text = ''")
            page.mouse.click(*place_on_map(page, result["c"][member].item(), result["h"][member].item()))
            caption = page.wait_for_function(f"{model('caption')}.text").json_value()
            left_out += f"no history of member {member}." in caption
            c, h = map(float, re.search(r"c = (\d), h = (\d)", caption).groups())
            wait_for_profile(page, 0.5 + c / 2, h)
        assert (left_out, page.evaluate("window.ran"), errors_in(met)) == (12 - kept, None, [])


def test_the_command_writes_the_page_of_a_study(tmp_path):
    (tmp_path / "mine.toml").write_text(tomli_w.dumps(SWEEP))
    ran = command("view", tmp_path / "mine.toml", "-o", tmp_path / "page.html")
    assert (ran.exit_code, "all 12 members" in ran.stderr, (tmp_path / "page.html").exists()) == (0, True, True)
    assert "must end in .html" in command("view", "example1", "-o", tmp_path / "page.png").stderr


def test_only_the_latest_request_is_solved_and_a_slow_one_has_a_coarse_answer_first(monkeypatch):
    monkeypatch.setattr("gpuagg.viewer.solving._PATIENCE_SECONDS", 0.0)
    answers, may_go_on = [], threading.Event()
    solver = LatestSolver(lambda number, answer: (answers.append((number, answer)), may_go_on.wait()))
    source = BLOCK | {"solver": {"tolerance": 0.01}}
    solver.ask(source)
    wait_until(lambda: answers)
    for c in (1, 2, 3):
        solver.ask(source | {"parameters": {"c": c, "h": 1}})
    may_go_on.set()
    wait_until(lambda: len(answers) == 3)
    solver.close()
    assert [number for number, _ in answers] == [1, 4, 4]
    assert [answer.remark.split()[0] for _, answer in answers[1:]] == ["Coarse", "Estimated"]


@needs_chromium
def test_a_notebook_shows_the_page_in_its_cell_and_draws_a_fit_indices_and_several_members(tmp_path, monkeypatch):
    from nbclient import NotebookClient
    from nbformat import v4

    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [
        f"import gpuagg; ds = gpuagg.run({SWEEP!r}); gpuagg.view(ds)",
        "gpuagg.draw(gpuagg.sensitivity(ds, 'peak'));",
        "gpuagg.draw(ds, 'spacetime', member=[0, {'c': 2, 'h': 3}]);",
        "gpuagg.draw(gpuagg.fit('herds', 'herds_counts', 250));",
    ]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(cell) for cell in cells])
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}})
    with client.setup_kernel():
        for number, cell in enumerate(notebook.cells):
            client.execute_cell(cell, number)
        shown = [
            {kind: data for out in cell.outputs for kind, data in out.get("data", {}).items()}
            for cell in notebook.cells
        ]
        address = re.fullmatch(r'<iframe src="(http://127.0.0.1:\d+/\?token=\w+)".*', shown[0]["text/html"])[1]
        with visiting(address) as (page, _):
            page.mouse.click(*place_on_map(page, 3, 5))
            wait_for_profile(page, 2, 5)
    assert all("image/png" in outputs for outputs in shown[1:])
