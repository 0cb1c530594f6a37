"""The figure of the map, and its colours."""

from typing import Any

import numpy as np
from bokeh.models import ColorBar, ColumnDataSource, FixedTicker, HoverTool, LinearColorMapper, PlainText
from bokeh.palettes import Viridis256, viridis
from bokeh.plotting import figure
from matplotlib.ticker import MaxNLocator

from gpuagg.arrays import Floats
from gpuagg.viewer.raster import Raster

WIDTH = 480

# A pixel's state is pending, done, failed, or left out by a filter.
FILTERED_OUT = 3
_STATES = ["#c8c8c8", "#00000000", "#d62728", "#ffffffe0"]

# Whole numbers get a colour each if they span at most so many.
_MOST_COUNTS = 12


def colour_scale(values: Floats) -> dict[str, Any]:
    """The `palette`, the `low` and `high` ends, and the `ticks` for these values. Counts get a colour each."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    if high - low < _MOST_COUNTS and (known == np.round(known)).all():
        counts = list(range(int(low), int(high) + 1))
        return {"palette": list(viridis(len(counts))), "low": low - 0.5, "high": high + 0.5, "ticks": counts}
    margin = (0.01 * abs(high) or 1.0) if high - low <= 1e-9 * abs(high) else 0.0
    ticks = MaxNLocator(6).tick_values(low - margin, high + margin)
    return {
        "palette": list(Viridis256),
        "low": low - margin,
        "high": high + margin,
        "ticks": [float(f"{tick:.12g}") for tick in ticks],
    }


class MapFigure:
    """A `plot` of the `pixels`, with a `mark` on the chosen member."""

    def __init__(self, raster: Raster) -> None:
        (x, y), (left, right, bottom, top) = raster.axes, raster.whole
        self.plot = plot = figure(
            name="map",
            width=WIDTH,
            height=440,
            x_range=(left, right),
            y_range=(bottom, top),
            tools="box_zoom,wheel_zoom,reset",
            active_scroll="wheel_zoom",
            x_axis_type="log" if x.logarithmic else "linear",
            y_axis_type="log" if y.logarithmic else "linear",
        )
        plot.x_range.bounds, plot.y_range.bounds = (left, right), (bottom, top)
        plot.toolbar.logo = plot.grid.grid_line_color = None
        plot.xaxis.axis_label, plot.yaxis.axis_label = PlainText(x.name), PlainText(y.name)
        plot.yaxis.visible = bool(y.name)
        fields = ("values", "states", "members", "x", "y", "dw", "dh")
        self.pixels = ColumnDataSource({field: [] for field in fields}, name="pixels")
        self.mark = ColumnDataSource({"x": [], "y": []})
        self.colours, self.ticker = LinearColorMapper(Viridis256, nan_color="white", name="colours"), FixedTicker()
        states = LinearColorMapper(_STATES, low=-0.5, high=len(_STATES) - 0.5)
        values = plot.image(image="values", source=self.pixels, color_mapper=self.colours)
        plot.image(image="states", source=self.pixels, color_mapper=states)
        plot.scatter("x", "y", source=self.mark, size=11, fill_color="white", line_color="black", line_width=2)
        plot.add_layout(ColorBar(color_mapper=self.colours, ticker=self.ticker, width=14), "right")
        fields_shown = [("value", "@values"), (x.name, "$x"), *([(y.name, "$y")] if y.name else [])]
        tips = [("member", "@members{0}"), *((label, f"{field}{{%.4g}}") for label, field in fields_shown)]
        plot.add_tools(
            HoverTool(tooltips=tips, formatters={field: "printf" for _, field in fields_shown}, renderers=[values])
        )

    def paint(self, box: tuple[float, ...], values: Floats, states: np.ndarray, members: np.ndarray) -> None:
        """Show these pixels in a part of the map."""
        scale, (left, right, bottom, top) = colour_scale(values), box
        self.ticker.ticks = scale.pop("ticks")
        self.colours.update(**scale)
        place = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [top - bottom]}
        pictures = values.astype(np.float32), states.astype(np.uint8), members.astype(np.int32)
        self.pixels.data = {"values": [pictures[0]], "states": [pictures[1]], "members": [pictures[2]], **place}
