"""One visitor's page. All text from the store is shown as plain text."""

import warnings
from collections.abc import Callable
from functools import wraps

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Div, Spinner

from gpuagg.arrays import evenly
from gpuagg.errors import GpuaggError, GpuaggWarning
from gpuagg.plot.history import history_of, position_of, title_of
from gpuagg.status import ADVICE, Status
from gpuagg.viewer.data import LiveStore
from gpuagg.viewer.ensemble_map import EnsembleMap
from gpuagg.viewer.member_view import MOST_TIMES, MemberView

_REFRESH_MILLISECONDS = 2000


def _text(name: str, **options: object) -> Div:
    return Div(name=name, text="", render_as_text=True, disable_math=True, **options)


_SYMBOLS = {"flux": "Φ", "diffusion": "A", "attraction": "f", "drift": "b", "growth": "g"}


class Page:
    def __init__(self, store: LiveStore, document: Document) -> None:
        self._store, self._document, self._version = store, document, store.version
        self._heading = _text("heading", styles={"font-size": "16px", "font-weight": "bold"})
        self._counts, self._caption = _text("counts"), _text("caption", width=520, height=48)
        model = store.result.attrs["study"]["model"]
        self._heading.text = f"{store.name}:  " + ",  ".join(f"{_SYMBOLS[key]} = {text}" for key, text in model.items())
        self._map, self._view = EnsembleMap(store, self._choose, self._guarded), MemberView()
        self._numbers, self._shown = store.result["member"].to_numpy(), Status.PENDING
        low, high = int(self._numbers.min()), int(self._numbers.max())
        first = int(self._numbers[position_of(store.result, None)])
        self._number = Spinner(name="member", title="member", low=low, high=high, value=first, mode="int", width=100)
        self._number.on_change("value", self._guarded(lambda attr, old, new: self._show()))

        right = column(row(self._number, self._caption), self._view.layout)
        document.title = "gpuagg"
        document.add_root(column(self._heading, self._counts, row(self._map.layout, right), margin=10))
        document.add_periodic_callback(self._guarded(self._refresh), _REFRESH_MILLISECONDS)
        for step in (self._count, self._map.arrange, self._show):
            self._guarded(step)()

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """The callback, such that its changes reach the browser together, and its error is shown."""

        @wraps(callback)
        def guarded(*arguments: object) -> None:
            holding = self._document.callbacks.hold_value is None
            if holding:
                self._document.hold("combine")
            try:
                callback(*arguments)
            except (GpuaggError, OSError) as error:
                self._caption.text = str(error)
            finally:
                if holding:
                    self._document.unhold()

        return guarded

    def _choose(self, member: int) -> None:
        self._number.value = int(self._numbers[member])

    def _position(self) -> int:
        """The position of the chosen member. A copy may have only some of the members."""
        return position_of(self._store.result, int(self._number.value or 0))

    def _count(self) -> None:
        pending, done, *failed = np.bincount(self._store.status, minlength=2)
        self._counts.text = f"{done:,} done, {sum(failed):,} failed (red), {pending:,} pending (grey). Click a member."

    def _show(self) -> None:
        result, member = self._store.result, self._position()
        self._map.mark(member)
        self._shown = Status(self._store.status[member])
        title, history = title_of(result, member) or "member 0", None
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", GpuaggWarning)
                history = history_of(result, member, evenly(result.sizes["time"], MOST_TIMES))
            doubts = [f"Warning: {entry.message}" for entry in caught if entry.category is GpuaggWarning]
            self._caption.text = " ".join([title, ADVICE.get(self._shown, ""), *doubts]).strip()
        except GpuaggError as error:
            self._caption.text = (
                f"{title}: {error}" if self._shown == Status.DONE else f"{title} {ADVICE.get(self._shown, '')}"
            )
        self._view.show(history)

    def _refresh(self) -> None:
        self._store.refresh()
        if self._version != self._store.version:
            self._version = self._store.version
            self._count()
            self._map.paint()
            if self._shown != self._store.status[self._position()]:
                self._show()
