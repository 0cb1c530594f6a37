"""The left half of the page: the ensemble, coloured by a diagnostic."""

from collections.abc import Callable

import numpy as np
from bokeh.events import DoubleTap, Tap
from bokeh.layouts import column, row
from bokeh.models import ColorBar, ColumnDataSource, LinearColorMapper, PlainText, Select
from bokeh.palettes import Viridis256
from bokeh.plotting import figure

from gpuagg.plot.request import diagnostics_in
from gpuagg.plot.sweep_axes import SweepAxis, default_parameters
from gpuagg.status import Status
from gpuagg.viewer.data import LiveStore
from gpuagg.viewer.raster import Raster

_NONE = "(none)"
_PENDING, _FAILED = "#c8c8c8", "#d62728"


class EnsembleMap:
    """The map. A grid sweep with more parameters than axes is cut at one value of each of the others."""

    def __init__(
        self,
        store: LiveStore,
        select: Callable[[int], None],
        guarded: Callable[[Callable[..., None]], Callable[..., None]],
    ) -> None:
        self._store, self._select, self._guarded, self._member = store, select, guarded, 0
        names = [*store.result.attrs["swept"], "member"]
        x, y, *_ = [*default_parameters(store.result), _NONE]
        self._x = Select(title="x", value=x, options=names)
        self._y = Select(title="y", value=y, options=[*names, _NONE])
        diagnostics = diagnostics_in(store.result) or ["status"]
        self._diagnostic = Select(name="diagnostic", title="colour", value=diagnostics[0], options=diagnostics)
        self._cuts: dict[str, Select] = {}
        if "grid" in store.result.attrs["study"].get("sweep", {}):
            for name in names[:-1]:
                levels = [repr(value) for value in np.unique(store.result[name]).tolist()]
                self._cuts[name] = Select(title=name, value=levels[0], options=levels, width=110)
        for widget in (self._x, self._y, *self._cuts.values()):
            widget.on_change("value", guarded(lambda attr, old, new: self.arrange()))
        self._diagnostic.on_change("value", guarded(lambda attr, old, new: self.paint()))
        self.layout = column(row(self._diagnostic, self._x, self._y), row(*self._cuts.values()), column())

    def arrange(self) -> None:
        """Make the map anew, for the chosen axes and cuts."""
        result, shown = self._store.result, (self._x.value, self._y.value)
        flat = SweepAxis("", np.zeros(len(self._store.status)), np.zeros(1), False)
        x, y = (flat if name == _NONE else SweepAxis.of(result, name) for name in shown)
        chosen = np.ones(len(self._store.status), bool)
        for name, cut in self._cuts.items():
            cut.visible = name not in shown and "member" not in shown and len(cut.options) > 1
            chosen &= result[name].to_numpy() == float(cut.value) if cut.visible else True
        self._raster = Raster(x, y, np.flatnonzero(chosen))

        (left, right), (bottom, top) = (axis.edges[[0, -1]].tolist() for axis in (x, y))
        plot = figure(
            name="map",
            width=600,
            height=560,
            x_range=(left, right),
            y_range=(bottom, top),
            tools="",
            x_axis_type="log" if x.logarithmic else "linear",
            y_axis_type="log" if y.logarithmic else "linear",
        )
        plot.toolbar_location = plot.grid.grid_line_color = None
        plot.xaxis.axis_label, plot.yaxis.axis_label = PlainText(x.name), PlainText(y.name)
        plot.yaxis.visible = y is not flat
        self._image = ColumnDataSource({"values": [], "states": []}, name="pixels")
        self._mark = ColumnDataSource({"x": [], "y": []})
        self._colours = LinearColorMapper(Viridis256, nan_color="white")
        states = LinearColorMapper([_PENDING, "#00000000", _FAILED], low=-0.5, high=2.5)
        for field, mapper in (("values", self._colours), ("states", states)):
            plot.image(field, left, bottom, right - left, top - bottom, source=self._image, color_mapper=mapper)
        plot.scatter("x", "y", source=self._mark, size=11, fill_color="white", line_color="black", line_width=2)
        plot.add_layout(ColorBar(color_mapper=self._colours), "right")
        # A quick second click counts as a double one, wherever it is.
        for click in (Tap, DoubleTap):
            plot.on_event(click, self._guarded(lambda event: self._select(self._raster.nearest(event.x, event.y))))
        self.layout.children[-1] = plot
        self.mark(self._member)
        self.paint()

    def paint(self) -> None:
        """Colour the map by the chosen diagnostic, and by the members' status."""
        owners = self._raster.owners
        values = self._store.final(self._diagnostic.value)[owners]
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
        is_constant = high - low <= 1e-9 * abs(high)
        margin = (0.01 * abs(high) or 1.0) if is_constant else 0.0
        self._colours.update(low=low - margin, high=high + margin)
        states = np.minimum(self._store.status[owners], Status.DONE + 1).astype(np.uint8)
        self._image.data = {"values": [values.astype(np.float32)], "states": [states]}

    def mark(self, member: int) -> None:
        self._member = member
        self._mark.data = {name: [axis.values[member]] for name, axis in zip("xy", self._raster.axes, strict=True)}
