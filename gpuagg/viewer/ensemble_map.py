"""The ensemble, coloured by a diagnostic."""

from collections.abc import Callable

import numpy as np
from bokeh.events import DoubleTap, RangesUpdate, Reset, Tap
from bokeh.layouts import column, row
from bokeh.models import CustomJSTickFormatter, Select, Slider, Spacer

from gpuagg.arrays import Floats
from gpuagg.plot.request import diagnostics_in
from gpuagg.plot.sweep_axes import SweepAxis, default_parameters
from gpuagg.status import Status
from gpuagg.viewer.address import Address
from gpuagg.viewer.data import LiveStore
from gpuagg.viewer.filters import Filters
from gpuagg.viewer.map_figure import FILTERED_OUT, WIDTH, MapFigure
from gpuagg.viewer.raster import Raster
from gpuagg.viewer.widgets import Guard, text

NONE = "(none)"


def axes_of(store: LiveStore, *names: str) -> tuple[SweepAxis, SweepAxis]:
    flat = SweepAxis("", np.zeros(len(store.status)), np.zeros(1), False)
    x, y = (flat if name == NONE else SweepAxis.of(store.result, name) for name in names)
    return x, y


class EnsembleMap:
    """The map. A grid sweep with more parameters than axes is cut at one value of each of the others.

    `select` gets the position of a member that is clicked, and `changed` hears of any other choice.
    """

    def __init__(
        self,
        store: LiveStore,
        select: Callable[[int], None],
        changed: Callable[[], None],
        guarded: Guard,
        address: Address,
    ) -> None:
        self._store, self._select, self._changed, self._guarded, self._member = store, select, changed, guarded, 0

        def choice(name: str, title: str, options: list[str], usual: str, action: Callable[[], None]) -> Select:
            value = address.given[name] if address.given.get(name) in options else usual
            widget = Select(name=name, title=title, value=value, options=options, width=140)
            widget.on_change("value", guarded(lambda attr, old, new: action()))
            return widget

        swept, diagnostics = store.result.attrs["swept"], diagnostics_in(store.result) or ["status"]
        x, y, *_ = [*default_parameters(store.result), NONE]
        self._x = choice("x", "x", [*swept, "member"], x, self.arrange)
        self._y = choice("y", "y", [*swept, "member", NONE], y, self.arrange)
        self._diagnostic = choice("diagnostic", "colour", diagnostics, diagnostics[0], self.paint)
        self._cuts: dict[str, Select] = {}
        for name in swept if "grid" in store.result.attrs["study"].get("sweep", {}) else ():
            levels = [repr(value) for value in np.unique(store.result[name]).tolist()]
            self._cuts[name] = choice(f"at.{name}", name, levels, levels[0], self.arrange)

        self._times = store.result["time"].to_numpy()
        last, (time, *_) = len(self._times) - 1, [*address.numbers("time"), self._times[-1]]
        label = CustomJSTickFormatter(args={"times": [f"{t:.6g}" for t in self._times]}, code="return times[tick]")
        self._time = Slider(
            name="map time",
            title="the map at t",
            start=0,
            end=max(last, 1),
            format=label,
            width=WIDTH - 20,
            visible=last > 0,
        )
        self._time.value = int(np.abs(self._times - time).argmin())
        self._time.on_change("value", guarded(lambda attr, old, new: self.paint()))
        self._filters = Filters([*swept, *diagnostics], self._values_of, self.paint, guarded, address)
        self._passing, self._place = text("passing"), column(Spacer())
        choices = row(self._diagnostic, self._x, self._y), row(Spacer(), *self._cuts.values())
        self.layout = column(*choices, self._place, self._time, self._filters.layout, self._passing, width=WIDTH)

    def selection(self) -> dict[str, object]:
        choices = (self._diagnostic, self._x, self._y, *(cut for cut in self._cuts.values() if cut.visible))
        time = {"time": f"{self._times[self._time.value]:.12g}"}
        return {choice.name: choice.value for choice in choices} | time | self._filters.selection()

    def arrange(self) -> None:
        """Make the map anew, for the chosen axes and cuts."""
        result, shown = self._store.result, (self._x.value, self._y.value)
        chosen = np.ones(len(self._store.status), bool)
        for name, cut in self._cuts.items():
            cut.visible = name not in shown and "member" not in shown and len(cut.options) > 1
            chosen &= result[name].to_numpy() == float(cut.value) if cut.visible else True
        x, y = axes_of(self._store, *shown)
        self._raster = Raster(x, y, np.flatnonzero(chosen))
        self._figure = MapFigure(self._raster)
        plot, guarded = self._figure.plot, self._guarded
        # A quick second click counts as a double one, wherever it is.
        for click in (Tap, DoubleTap):
            plot.on_event(click, guarded(lambda event: self._select(self._raster.nearest(event.x, event.y))))
        plot.on_event(RangesUpdate, guarded(lambda event: self._zoom((event.x0, event.x1, event.y0, event.y1))))
        plot.on_event(Reset, guarded(lambda event: self._zoom(self._raster.whole)))
        self._place.children = [plot]
        self.mark(self._member)
        self._zoom(self._raster.whole)

    def _zoom(self, box: tuple[float, float, float, float]) -> None:
        self._box, self._owners = box, self._raster.owners(box)
        self.paint()

    def paint(self) -> None:
        """Colour the map by the chosen diagnostic, by the members' status, and by the filters."""
        owners, passing = self._owners, self._filters.passing()
        states = np.minimum(self._store.status[owners], Status.DONE + 1)
        self._passing.text = (
            "" if passing is None else f"{passing.sum():,} of {len(passing):,} members pass the filters."
        )
        if passing is not None:
            states = np.where(passing[owners], states, FILTERED_OUT)
        numbers = self._store.result["member"].to_numpy()
        self._figure.paint(self._box, self._values_of(self._diagnostic.value)[owners], states, numbers[owners])
        self._changed()

    def mark(self, member: int) -> None:
        self._member = member
        places = zip("xy", self._raster.axes, strict=True)
        self._figure.mark.data = {name: [axis.values[member]] for name, axis in places}

    def _values_of(self, name: str) -> Floats:
        if name in self._store.result.attrs["swept"]:
            return self._store.result[name].to_numpy()
        return self._store.at(name, int(self._time.value))
