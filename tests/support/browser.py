"""`gpuagg view` in a process of its own, and its page in headless Chromium, which can reach loopback alone."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from tests.support.commands import wait_until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(not CHROMIUM and "CI" not in os.environ, reason="needs Chromium")


@contextmanager
def visiting(address):
    """The page, and the addresses and errors that the browser has met."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[only_loopback, "--no-proxy-server"])
        page, met = browser.new_page(viewport={"width": 1300, "height": 800}), []
        page.set_default_timeout(120_000)
        page.on("request", lambda request: met.append(request.url))
        page.on("pageerror", lambda error: met.append(str(error)))
        page.goto(address)
        page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
        yield page, met


@contextmanager
def viewing(store):
    """The same as `visiting`, with the server's process between the two."""
    command = [sys.executable, "-m", "gpuagg", "view", store, "--no-browser"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            with visiting(re.search(r"http://\S+", server.stderr.readline())[0]) as (page, met):
                yield page, server, met
        finally:
            server.kill()


def model(name):
    return f"Bokeh.documents[0].get_model_by_name('{name}')"


def place_on_map(page, x, y):
    return page.evaluate(
        f"""([x, y]) => {{
            const view = Bokeh.index.find_one({model("map")}), box = view.el.getBoundingClientRect()
            return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
        }}""",
        [x, y],
    )


def element_of(page, name):
    return page.evaluate_handle(f"Bokeh.index.find_one({model(name)}).el").as_element()


def handle_of(page, slider):
    return element_of(page, slider).query_selector(".noUi-handle")


def wait_for_profile(page, centre, mass, dx=0.05):
    def shown():
        x, u = np.array(page.evaluate(f"['x', 'u'].map(name => [...{model('profile')}.data[name]])"))
        return len(u) and (x @ u / u.sum(), u.sum() * dx) == pytest.approx((centre, mass), abs=1e-3)

    wait_until(shown, 60)
