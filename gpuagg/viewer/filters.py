"""Ranges of parameters and diagnostics, which the members that stand out on the map must lie in."""

from collections.abc import Callable

import numpy as np
from bokeh.layouts import column
from bokeh.models import CustomJSTickFormatter, MultiChoice, RangeSlider, Spacer

from gpuagg.arrays import Floats, Mask
from gpuagg.viewer.address import Address
from gpuagg.viewer.map_figure import WIDTH
from gpuagg.viewer.widgets import Guard

_STEPS = 200


class Filters:
    """`values_of` gives each member's value for one of the `names`."""

    def __init__(
        self,
        names: list[str],
        values_of: Callable[[str], Floats],
        changed: Callable[[], None],
        guarded: Guard,
        address: Address,
    ) -> None:
        self._values_of, self._changed, self._guarded = values_of, changed, guarded
        # This widget would show markup as such.
        names = [name for name in names if name.isidentifier()]
        given = {name: ends for name in names if len(ends := address.numbers(f"within.{name}")) == 2}
        self._sliders = {name: self._slider(name, ends) for name, ends in given.items()}
        self._rows = column(Spacer(), *self._sliders.values())
        choice = MultiChoice(
            name="filters", placeholder="filter by ...", options=names, value=list(given), width=WIDTH - 20
        )
        choice.on_change("value", guarded(lambda attr, old, new: self._choose(new)))
        self.layout = column(choice, self._rows)

    def passing(self) -> Mask | None:
        """The members within all ranges, or None if there is no filter."""
        masks = []
        for name, slider in self._sliders.items():
            values, (low, high) = self._values_of(name), slider.value
            slack = 1e-9 * (slider.end - slider.start)
            masks.append((values >= low - slack) & (values <= high + slack))
        return np.logical_and.reduce(masks) if masks else None

    def selection(self) -> dict[str, str]:
        return {f"within.{name}": "{:.12g},{:.12g}".format(*slider.value) for name, slider in self._sliders.items()}

    def _choose(self, names: list[str]) -> None:
        self._sliders = {name: self._sliders.get(name) or self._slider(name, None) for name in names}
        self._rows.children = [Spacer(), *self._sliders.values()]
        self._changed()

    def _slider(self, name: str, ends: list[float] | None) -> RangeSlider:
        values = self._values_of(name)
        known = values[np.isfinite(values)]
        start, end = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        end = end if end > start else start + 1
        step = 1 if (known == np.round(known)).all() else (end - start) / _STEPS
        slider = RangeSlider(name=f"within {name}", title=name, start=start, end=end, step=step, width=WIDTH - 20)
        slider.update(
            value=tuple(ends or (start, end)), format=CustomJSTickFormatter(code="return `${+tick.toPrecision(4)}`")
        )
        slider.on_change("value", self._guarded(lambda attr, old, new: self._changed()))
        return slider
