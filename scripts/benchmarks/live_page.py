"""How soon the live page has a new picture after a slider has moved, in headless Chromium."""

import re
import shutil
import statistics
import subprocess
import sys

STUDIES = ("threshold", "herds", "nagai_mimura", "corridor", "phases", "invasion", "opinions", "swarms")

# It moves the first slider, and gives the milliseconds until the first picture is painted, and the accurate one.
_MOVE = """async share => {
    const page = Bokeh.documents[0]
    const history = page.get_model_by_name("history"), caption = page.get_model_by_name("caption")
    const slider = [...page.all_models].find(model => model.name?.startsWith("slider "))
    const frame = () => new Promise(requestAnimationFrame)
    const until = async isDone => {
        while (!isDone()) await frame()
        await frame()
        await frame()
        return performance.now() - began
    }
    const before = history.data, began = performance.now()
    slider.value = slider.start + share * (slider.end - slider.start)
    return [await until(() => history.data !== before), await until(() => !caption.text.includes("Coarse"))]
}"""


def compare() -> None:
    from playwright.sync_api import sync_playwright

    print(
        "\nseconds from a slider's move to its picture: median and longest of 7 (target 0.2), and to the accurate one"
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--no-proxy-server"])
        for study in STUDIES:
            command = [sys.executable, "-m", "gpuagg", "view", study, "--no-browser"]
            with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
                try:
                    assert server.stderr
                    page = browser.new_page(viewport={"width": 1300, "height": 800})
                    page.goto(re.findall(r"http://\S+", server.stderr.readline())[0])
                    page.get_by_text("Estimated error").wait_for(timeout=300_000)
                    moves = [page.evaluate(_MOVE, step / 9) for step in range(1, 9)][1:]
                    page.close()
                finally:
                    server.kill()
            first, last = ([move[i] / 1000 for move in moves] for i in range(2))
            print(
                f"{study:14}{statistics.median(first):6.2f}{max(first):6.2f}{statistics.median(last):8.2f}", flush=True
            )
