"""`gpuagg view` in a process of its own, and its page in headless Chromium, which can reach loopback alone."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def viewing(store):
    """The page, the server's process, and the addresses and errors that the browser has met."""
    from playwright.sync_api import sync_playwright

    command = [sys.executable, "-m", "gpuagg", "view", store, "--no-browser"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server, sync_playwright() as playwright:
        try:
            only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
            browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[only_loopback, "--no-proxy-server"])
            page, met = browser.new_page(viewport={"width": 1300, "height": 800}), []
            page.on("request", lambda request: met.append(request.url))
            page.on("pageerror", lambda error: met.append(str(error)))
            page.goto(re.search(r"http://\S+", server.stderr.readline())[0])
            page.wait_for_function("window.Bokeh?.documents[0]?.is_idle", timeout=120_000)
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
