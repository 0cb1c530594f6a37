"""The page as one file that needs no Python and no network: the map, and as many histories as fit."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bokeh.core.json_encoder import serialize_json
from bokeh.core.serialization import Serializer
from bokeh.document import Document
from bokeh.embed import file_html
from bokeh.events import DoubleTap, Tap
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS, Div, LayoutDOM, Select
from bokeh.resources import INLINE

from gpuagg.arrays import Integers, evenly
from gpuagg.errors import GpuaggError
from gpuagg.plot.history import History, history_of, with_density
from gpuagg.plot.request import diagnostics_in
from gpuagg.plot.sweep_axes import default_parameters
from gpuagg.status import Status
from gpuagg.store.export import replacing
from gpuagg.viewer.data import LiveStore
from gpuagg.viewer.ensemble_map import NONE, axes_of
from gpuagg.viewer.map_figure import MapFigure, colour_scale
from gpuagg.viewer.member_view import MemberView, columns_of
from gpuagg.viewer.raster import Raster
from gpuagg.viewer.widgets import heading, script, text

# The bytes of the histories in the file. The rest takes 2 to 3 MB.
HISTORY_BYTES = 7_500_000

_PIXELS, _MOST_TIMES, _MOST_CELLS = 200, 51, 256
_LEVELS = 2**16 - 1
_MEMBERS_AT_ONCE = 32


class _Packed(NamedTuple):
    """A history as `member_view.js` takes it, but with u in whole multiples of a `step`."""

    u: np.ndarray
    step: float
    times: np.ndarray
    left: float
    right: float
    title: str

    @classmethod
    def of(cls, history: History) -> "_Packed":
        (u,), (times,), (left,), (right,) = columns_of([history], _MOST_CELLS).values()
        step = float(u.max()) / _LEVELS or 1.0
        return cls((u.clip(min=0) / step).round().astype(np.uint16), step, times, left, right, history.title)

    def bytes_in_file(self) -> int:
        """Bokeh may compress the arrays, so it is asked. The member's number and place take a few more bytes."""
        return len(serialize_json(Serializer(deferred=False).encode(list(self)))) + 60


def write_page(store: LiveStore, path: Path) -> str:
    """Write the file. Returns the sentence on the page that says which members it has."""
    result, document = store.result, Document()
    x, y, *_ = [*default_parameters(result), NONE]
    on_map, cut = np.ones(len(store.status), bool), []
    for name in result.attrs["swept"] if "grid" in result.attrs["study"].get("sweep", {}) else ():
        if name not in (x, y) and len(levels := np.unique(result[name])) > 1:
            on_map &= result[name].to_numpy() == levels[len(levels) // 2]
            cut.append(f"{name} = {levels[len(levels) // 2]:g}")
    histories = _histories(store, np.flatnonzero(on_map & np.isin(store.status, (Status.DONE, Status.INACCURATE))))
    contents = _contents_in_words(result["member"].to_numpy(), list(histories), cut)

    view, first = MemberView(document), next(iter(histories.values()))
    u = (first.u * first.step).astype(np.float32)
    view.histories.data = {"u": [u], "times": [first.times], "left": [first.left], "right": [first.right]}
    caption = text("caption", first.title)
    parts = [column(caption, view.layout, sizing_mode="stretch_both", min_height=560)]
    if len(store.status) > 1:
        raster = Raster(*axes_of(store, x, y), np.flatnonzero(on_map))
        parts.insert(0, _map(store, raster, histories, view, caption))
    title = heading(Path(store.name).name, result.attrs["study"]["model"])
    whole = column(
        title, text("contents", contents), row(*parts, sizing_mode="stretch_both"), sizing_mode="stretch_both"
    )
    document.add_root(whole)
    with replacing(path) as partial:
        partial.write_text(file_html(document, INLINE, "gpuagg"), encoding="utf-8")
    return contents


def _histories(store: LiveStore, solved: Integers) -> dict[int, _Packed]:
    """The histories of as many of these members as fit, by their positions."""
    result = store.result
    if not len(solved):
        raise GpuaggError(f"{store.name} has no member that is done, so there is nothing to show.")
    times = evenly(result.sizes["time"], _MOST_TIMES)
    # At random, since a stride that shares a factor with a grid's side would leave out whole bands of it.
    in_turn = np.random.default_rng(0).permutation(solved)
    histories: dict[int, _Packed] = {}
    size = 0
    for first in range(0, len(in_turn), _MEMBERS_AT_ONCE):
        some = np.sort(in_turn[first : first + _MEMBERS_AT_ONCE])
        dense = with_density(result.isel(member=some))
        for i, position in enumerate(some.tolist()):
            packed = _Packed.of(history_of(dense, i, times))
            size += packed.bytes_in_file()
            if histories and size > HISTORY_BYTES:
                return dict(sorted(histories.items()))
            histories[position] = packed
    return dict(sorted(histories.items()))


def _contents_in_words(numbers: Integers, kept: list[int], cut: list[str]) -> str:
    if len(kept) == len(numbers):
        return f"This file has the histories of all {len(numbers):,} members." if len(numbers) > 1 else ""
    where = f" The map shows the members with {', '.join(cut)}." if cut else ""
    return (
        f"This file has the histories of {len(kept):,} of {len(numbers):,} members, which have a dot on the map. The "
        f"other {len(numbers) - len(kept):,} are left out.{where}"
    )


def _map(store: LiveStore, raster: Raster, histories: dict[int, _Packed], view: MemberView, caption: Div) -> LayoutDOM:
    figure, names = MapFigure(raster), diagnostics_in(store.result) or ["status"]
    numbers, last = store.result["member"].to_numpy(), store.result.sizes["time"] - 1
    owners = raster.owners(raster.whole, _PIXELS)
    figure.paint(raster.whole, store.at(names[0], last)[owners], np.minimum(store.status[owners], 2), numbers[owners])
    shown, position = np.unique(owners.ravel(), return_inverse=True)
    values = {f"value of {name}": store.at(name, last)[shown].astype(np.float32) for name in names}

    library: dict[str, Any] = {name: [getattr(one, name) for one in histories.values()] for name in _Packed._fields}
    library |= {name: axis.values[list(histories)].tolist() for name, axis in zip("xy", raster.axes, strict=True)}
    library |= {"number": numbers[list(histories)].tolist()}
    if len(histories) < len(numbers):
        figure.plot.scatter(library["x"], library["y"], size=3, color="white", line_color="black", line_width=0.5)
    figure.mark.data = {"x": library["x"][:1], "y": library["y"][:1]}

    choice = Select(name="diagnostic", title="colour, at the last time", value=names[0], options=names)
    arguments = {
        "members": ColumnDataSource(values | {"number": numbers[shown].astype(np.int32)}),
        "owners": ColumnDataSource({"position": position.astype(np.uint16)}),
        "library": ColumnDataSource(library),
        "scales": [colour_scale(column) for column in values.values()],
        "side": _PIXELS,
        "box": list(raster.whole),
        "logs": [axis.logarithmic for axis in raster.axes],
        "pixels": figure.pixels,
        "colours": figure.colours,
        "ticker": figure.ticker,
        "mark": figure.mark,
        "choice": choice,
        "histories": view.histories,
        "caption": caption,
    }
    react = CustomJS(args=arguments, code=script("static_page.js"))
    choice.js_on_change("value", react)
    for click in (Tap, DoubleTap):
        figure.plot.js_on_event(click, react)
    return column(choice, figure.plot)
