"""The right half of the page: one member's history, and its profile at one time."""

from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import ColorBar, ColumnDataSource, CustomJS, CustomJSTickFormatter, LinearColorMapper, Slider, Span
from bokeh.palettes import Magma256
from bokeh.plotting import figure

from gpuagg.plot.history import History, time_edges

MOST_TIMES = 200

# The slider works in the browser, on the history that is already there.
_SHOW = """
const x = profile.data.x, row = Math.min(slider.value, times.data.t.length - 1)
if (row < 0) return
profile.data = {x, u: history.data.u[0].slice(row * x.length, (row + 1) * x.length)}
line.location = times.data.t[row]
"""


class MemberView:
    def __init__(self) -> None:
        self._picture = ColumnDataSource({"image": [], "x": [], "y": [], "dw": [], "dh": []})
        self._history, self._times = ColumnDataSource({"u": []}), ColumnDataSource({"t": []})
        self._profile = ColumnDataSource({"x": [], "u": []}, name="profile")
        self._colours = LinearColorMapper(Magma256[::-1], low=0)
        self._line = Span(dimension="width", line_color="#1f77b4", line_dash="dashed")

        shared: dict[str, Any] = {"frame_width": 520, "tools": "box_zoom,reset,save", "y_range": (0, 1)}
        self._above = figure(height=300, x_range=(0, 1), y_axis_label="time t", **shared)
        self._above.image(source=self._picture, color_mapper=self._colours)
        self._above.add_layout(ColorBar(color_mapper=self._colours, title="density u"), "right")
        self._above.add_layout(self._line)
        self._below = figure(
            height=240, x_range=self._above.x_range, x_axis_label="position x", y_axis_label="density u", **shared
        )
        self._below.line("x", "u", source=self._profile, line_width=2)
        for plot in (self._above, self._below):
            plot.toolbar.logo, plot.min_border_left = None, 60

        label = CustomJSTickFormatter(args={"times": self._times}, code="return `${times.data.t[tick] ?? ''}`")
        self._slider = Slider(name="time", title="t", start=0, end=1, value=0, format=label, width=570)
        sources = {"profile": self._profile, "history": self._history, "times": self._times}
        self._slider.js_on_change(
            "value", CustomJS(args={**sources, "slider": self._slider, "line": self._line}, code=_SHOW)
        )
        self.layout = column(self._above, self._slider, self._below)

    def show(self, history: History | None) -> None:
        if history is None:
            for source in (self._picture, self._history, self._times, self._profile):
                source.data = {name: [] for name in source.data}
            return
        u, (left, right), edges = history.u.astype(np.float32), history.nodes[[0, -1]], time_edges(history.times)
        # An image has even rows, and saved times need not be even.
        even = len(u) > 1 and np.ptp(np.diff(history.times)) < 1e-6 * history.times[-1]
        count = 2 * (len(u) - 1) if even else 400
        rows = np.searchsorted(edges, edges[0] + (np.arange(count) + 0.5) / count * np.ptp(edges)) - 1
        self._picture.data = {
            "image": [u[rows]],
            "x": [left],
            "y": [edges[0]],
            "dw": [right - left],
            "dh": [np.ptp(edges)],
        }
        at_end = self._slider.value >= len(self._times.data["t"]) - 1
        row = len(u) - 1 if at_end else min(int(self._slider.value), len(u) - 1)
        self._history.data, self._times.data = {"u": [u.ravel()]}, {"t": history.times}
        self._profile.data = {"x": history.centres, "u": u[row]}
        self._slider.update(end=max(len(u) - 1, 1), value=row)
        self._colours.high, self._line.location = float(u.max()), history.times[row]
        for axis, start, end in (
            (self._above.x_range, left, right),
            (self._above.y_range, edges[0], edges[-1]),
            (self._below.y_range, 0.0, 1.05 * float(u.max())),
        ):
            axis.update(start=start, end=end, reset_start=start, reset_end=end)
