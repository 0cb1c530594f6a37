"""A slider for each parameter, a field for each formula, and the study as a file."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import tomli_w
from bokeh.layouts import column
from bokeh.models import Button, CustomJS, CustomJSTickFormatter, Slider, Spacer, TextInput

from gpuagg.errors import GpuaggError
from gpuagg.study.source import parse_override
from gpuagg.viewer.draft import Draft, Span
from gpuagg.viewer.widgets import Guard, text

WIDTH = 250

_STEPS = 200
_RED = {"color": "#b00020"}
_TITLES = {
    "model.flux": "flux Φ(v)",
    "model.diffusion": "diffusion A(u)",
    "model.attraction": "attraction f(distance)",
    "model.drift": "drift b(x, time)",
    "model.growth": "growth g(u, x, time)",
}

_DOWNLOAD = """
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([study.text], {type: "application/toml"}))
link.download = "study.toml"
link.click()
"""


class Controls:
    """They change the `draft`, and then call `changed`."""

    def __init__(self, draft: Draft, changed: Callable[[], None], guarded: Guard) -> None:
        self._draft, self._changed, self._guarded = draft, changed, guarded
        self._sliders: dict[str, Slider] = {}
        self._of_parameters = column(Spacer())
        for name in draft.parameters:
            self._add_slider(name)

        exact = TextInput(name="set", placeholder="set or add a parameter: k = 1.5", width=WIDTH)
        exact.on_change("value", guarded(lambda attr, old, new: self._set_exactly(new)))
        self._faults = {"parameters": text("fault of parameters", styles=_RED, width=WIDTH, visible=False)}
        parts = [self._of_parameters, exact, self._faults["parameters"]]
        self._fields: dict[str, TextInput] = {}
        for key, formula in draft.texts().items():
            self._fields[key] = TextInput(name=key, title=_TITLES.get(key, key), value=formula, width=WIDTH)
            self._fields[key].on_change("value", guarded(partial(self._edit, key)))
            self._faults[key] = text(f"fault of {key}", styles=_RED, width=WIDTH, visible=False)
            parts += [self._fields[key], self._faults[key]]

        self._study = text("study", visible=False)
        download = Button(label="Download this study", width=WIDTH)
        download.js_on_click(CustomJS(args={"study": self._study}, code=_DOWNLOAD))
        self.layout = column(*parts, download, self._study)

    def follow(self) -> None:
        """Show the draft as it is now, after it has been changed elsewhere."""
        for name, value in self._draft.parameters.items():
            span = self._draft.spans.get(name)
            if span is None or not span.low <= value <= span.high:
                ends = [value] if span is None else [value, span.low, span.high]
                self._draft.spans[name] = Span.around(np.array(ends))
                self._add_slider(name)
            self._sliders[name].value = _position(value, self._draft.spans[name])
        for key, formula in self._draft.texts().items():
            self._fields[key].value = formula
        self._offer_study()

    def report(self, fault: str) -> bool:
        """Show a fault beside the field whose key it begins with, and no other. Returns whether it has one."""
        key = fault.split(" ")[0].split("[")[0].rstrip(":")
        owner = next((name for name in self._faults if key and (name == key or name.startswith(f"{key}."))), None)
        for name, place in self._faults.items():
            place.update(text=fault * (name == owner), visible=name == owner)
        return owner is not None

    def _add_slider(self, name: str) -> None:
        span = self._draft.spans[name]
        start, end, value = (_position(each, span) for each in (span.low, span.high, self._draft.parameters[name]))
        label = CustomJSTickFormatter(code=f"return `${{+({'10 ** ' * span.logarithmic}tick).toPrecision(4)}}`")
        slider = Slider(
            name=f"slider {name}", title=name, start=start, end=end, step=(end - start) / _STEPS, format=label
        )
        slider.update(value=min(max(value, start), end), width=WIDTH)
        slider.on_change("value", self._guarded(partial(self._slide, name)))
        self._sliders[name] = slider
        self._of_parameters.children = list(self._sliders.values())

    def _slide(self, name: str, attr: str, old: float, new: float) -> None:
        """A slider that has only followed the draft leaves its exact value alone."""
        value = self._draft.parameters.get(name)
        if value is None or new != _position(value, self._draft.spans[name]):
            self._draft.parameters[name] = float(f"{10**new if self._draft.spans[name].logarithmic else new:.4g}")
            self._notify()

    def _edit(self, key: str, attr: str, old: str, new: str) -> None:
        if new != self._draft.texts().get(key, ""):
            self._draft.set_text(key, new)
            self._notify()

    def _set_exactly(self, setting: str) -> None:
        try:
            name, value = parse_override(setting)
        except GpuaggError:
            name, value = "", None
        if not (name.isidentifier() and type(value) in (int, float) and math.isfinite(value)):
            self.report("parameters: write a name and a number, as in k = 1.5." if setting else "")
            return
        self._draft.parameters[name] = float(value)
        self.follow()
        self._changed()

    def _notify(self) -> None:
        self._offer_study()
        self._changed()

    def _offer_study(self) -> None:
        self._study.text = tomli_w.dumps(self._draft.study())


def _position(value: float, span: Span) -> float:
    return math.log10(value) if span.logarithmic else value
