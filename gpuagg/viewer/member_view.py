"""One member's history, and its profile at one time. The browser draws both, and plays the history, by itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.models import (
    ColorBar,
    ColumnDataSource,
    CustomJS,
    CustomJSTickFormatter,
    HoverTool,
    LinearColorMapper,
    Range1d,
    Slider,
    Span,
    Toggle,
)
from bokeh.palettes import Magma256
from bokeh.plotting import figure

from gpuagg.plot.history import History, thinned
from gpuagg.viewer.widgets import script

PIN_COLOURS = ("#ff7f0e", "#2ca02c", "#9467bd", "#8c564b", "#e377c2", "#17becf")

_MOST_COLUMNS = 1000

_TIME_OF_TICK = "return `${+(histories.data.times[0]?.[tick] ?? 0).toPrecision(6)}`"

_PLAY = """
clearInterval(cb_obj.timer)
cb_obj.label = cb_obj.active ? "Pause" : "Play"
const step = () => { slider.value = slider.value < slider.end ? slider.value + 1 : 0 }
if (cb_obj.active) cb_obj.timer = setInterval(step, Math.min(Math.max(4000 / slider.end, 30), 300))
"""


def columns_of(histories: Sequence[History], most_cells: int = _MOST_COLUMNS) -> dict[str, list[Any]]:
    """A row for each history, as `member_view.js` takes them."""
    columns: dict[str, list[Any]] = {"u": [], "times": [], "left": [], "right": []}
    for history in histories:
        nodes = thinned(0, len(history.nodes) - 1, most_cells)
        x = history.nodes[nodes]
        u = np.diff(history.v[:, nodes]) / np.diff(x)
        # All cells are drawn as wide as the first, though the last may be narrower.
        own = u.astype(np.float32).ravel(), history.times, x[0], x[0] + (x[1] - x[0]) * u.shape[1]
        for values, value in zip(columns.values(), own, strict=True):
            values.append(value)
    return columns


class MemberView:
    """The browser's own drawing is not sent back to the server, so those models are not `syncable`."""

    def __init__(self, document: Document) -> None:
        self.histories = ColumnDataSource(columns_of([]), name="history")
        self._pinned = ColumnDataSource(columns_of([]) | {"colour": []}, name="pinned")
        picture = ColumnDataSource({"image": [], "x": [], "y": [], "dw": [], "dh": []}, syncable=False)
        profile = ColumnDataSource({"x": [], "u": []}, name="profile", syncable=False)
        pins = ColumnDataSource({"xs": [], "ys": [], "colour": []}, name="pins", syncable=False)
        colours = LinearColorMapper(Magma256[::-1], low=0, high=1, syncable=False)
        line = Span(dimension="width", line_color="#1f77b4", line_dash="dashed", syncable=False)
        places, instants, densities = (Range1d(0, 1, syncable=False) for _ in range(3))

        shared: dict[str, Any] = {"x_range": places, "tools": "box_zoom,reset,save", "sizing_mode": "stretch_both"}
        above = figure(y_range=instants, y_axis_label="time t", min_height=220, **shared)
        above.background_fill_color, above.grid.grid_line_color = Magma256[-1], None
        above.image(source=picture, color_mapper=colours)
        above.add_layout(ColorBar(color_mapper=colours, title="density u", width=14), "right")
        above.add_layout(line)
        above.add_tools(HoverTool(tooltips=[("x", "$x"), ("t", "$y"), ("u", "@image")]))
        below = figure(y_range=densities, x_axis_label="position x", y_axis_label="density u", min_height=200, **shared)
        below.multi_line("xs", "ys", source=pins, line_color="colour", line_width=1.5)
        own = below.line("x", "u", source=profile, line_width=2)
        below.add_tools(HoverTool(tooltips=[("x", "@x"), ("u", "@u")], renderers=[own], mode="vline"))
        for plot in (above, below):
            plot.toolbar.logo, plot.min_border_left, plot.min_border_right = None, 60, 115

        label = CustomJSTickFormatter(args={"histories": self.histories}, code=_TIME_OF_TICK)
        slider = Slider(name="time", title="t", start=0, end=1, value=1, format=label, syncable=False)
        slider.update(sizing_mode="stretch_width", margin=(5, 30, 5, 10))
        sources = {"histories": self.histories, "pinned": self._pinned, "picture": picture, "profile": profile}
        ranges = {"places": places, "instants": instants, "densities": densities}
        others = {"pins": pins, "colours": colours, "line": line, "slider": slider}
        draw = CustomJS(args=sources | ranges | others, code=script("member_view.js"))
        slider.js_on_change("value", draw)
        for source in (self.histories, self._pinned):
            source.js_on_change("data", draw)
        document.js_on_event(DocumentReady, draw)

        play = Toggle(label="Play", width=64, align="end", syncable=False)
        play.js_on_change("active", CustomJS(args={"slider": slider}, code=_PLAY))
        self.layout = column(above, row(play, slider, sizing_mode="stretch_width"), below, sizing_mode="stretch_both")

    def show(self, history: History | None) -> None:
        self.histories.data = columns_of([history] if history else [])

    def pin(self, histories: Sequence[History]) -> None:
        self._pinned.data = columns_of(histories) | {"colour": list(PIN_COLOURS[: len(histories)])}
