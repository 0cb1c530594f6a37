"""One visitor's page: the map of a store, the member that is shown, and the controls that change it."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import NamedTuple

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Button, Spacer, Spinner

from gpuagg.arrays import evenly
from gpuagg.errors import GpuaggError, GpuaggWarning
from gpuagg.plot.history import History, history_of, position_of, title_of
from gpuagg.status import ADVICE, Status
from gpuagg.viewer.address import Address
from gpuagg.viewer.controls import Controls
from gpuagg.viewer.data import LiveStore, NamedStudy
from gpuagg.viewer.draft import Draft
from gpuagg.viewer.ensemble_map import EnsembleMap
from gpuagg.viewer.member_view import PIN_COLOURS, MemberView
from gpuagg.viewer.solving import MOST_TIMES, Answer, LatestSolver
from gpuagg.viewer.widgets import heading, text

_REFRESH_MILLISECONDS = 2000


class _Shown(NamedTuple):
    """A history with its `label`. `member` is its number, unless the controls have changed it."""

    history: History
    label: str
    member: int | None


class Page:
    def __init__(self, subject: LiveStore | NamedStudy, document: Document) -> None:
        self._document, self._address = document, Address(document)
        self._store = subject if isinstance(subject, LiveStore) else None
        self._draft = (
            Draft.of_result(subject.result) if isinstance(subject, LiveStore) else Draft.of_study(subject.study)
        )
        self._original, self._is_changed = copy.deepcopy(self._draft), self._store is None
        self._shown: _Shown | None = None
        self._pinned: list[_Shown] = []
        self._solver = LatestSolver(self._hand_over)
        document.on_session_destroyed(lambda _, solver=self._solver: solver.close())

        self._counts, self._caption = text("counts"), text("caption", sizing_mode="stretch_width", min_height=38)
        self._view, self._controls = MemberView(document), Controls(self._draft, self._solve, self._guarded)
        self._number = Spinner(name="member", title="member", mode="int", width=90, visible=False)
        self._map: EnsembleMap | None = None
        if self._store:
            self._prepare_members(self._store)
        self._lay_out(subject.name)
        self._guarded(self._begin)()

    def _prepare_members(self, store: LiveStore) -> None:
        numbers = store.result["member"].to_numpy()
        given = next((int(number) for number in self._address.numbers("member") if number in numbers), None)
        first = int(numbers[position_of(store.result, given)])
        self._number.update(low=int(numbers.min()), high=int(numbers.max()), value=first, visible=len(numbers) > 1)
        self._number.on_change("value", self._guarded(lambda attr, old, new: self._show_member()))
        self._version, self._status = store.version, Status.PENDING
        if len(numbers) > 1:
            self._map = EnsembleMap(store, self._choose, self._keep_selection, self._guarded, self._address)
        self._document.add_periodic_callback(self._guarded(partial(self._refresh, store)), _REFRESH_MILLISECONDS)

    def _lay_out(self, name: str) -> None:
        pin, clear = Button(label="Pin", width=56, align="end"), Button(label="Unpin all", width=76, align="end")
        pin.on_click(self._guarded(lambda event: self._pin([*self._pinned, *filter(None, [self._shown])])))
        clear.on_click(self._guarded(lambda event: self._pin([])))
        self._legend = column(Spacer(), sizing_mode="stretch_width")
        above = row(self._number, self._caption, pin, clear, sizing_mode="stretch_width")
        member = column(
            above, self._view.layout, self._legend, sizing_mode="stretch_both", min_width=420, min_height=600
        )
        parts = row(
            *([self._map.layout] if self._map else []), member, self._controls.layout, sizing_mode="stretch_both"
        )
        title = heading(name, self._original.keys["model"] if self._store else {})
        self._document.title = "gpuagg"
        self._document.add_root(
            column(title, self._counts, parts, self._address.model, sizing_mode="stretch_both", margin=8)
        )

    def _begin(self) -> None:
        """Show what the address asks for."""
        address = self._address
        if self._store:
            self._count(self._store)
            if self._map:
                self._map.arrange()
            numbers = self._store.result["member"].to_numpy()
            pins = [
                self._stored(self._store, int(number))[0] for number in address.numbers("pins") if number in numbers
            ]
            self._pin(list(filter(None, pins)))
            self._show_member()
        names = [key.removeprefix("set.") for key in address.given if key.startswith("set.")]
        values = {name: number for name in names if name.isidentifier() for number in address.numbers(f"set.{name}")}
        texts = {key: address.given[key] for key in self._draft.texts() if key in address.given}
        self._draft.parameters.update(values)
        for key, formula in texts.items():
            self._draft.set_text(key, formula or " ")
        self._controls.follow()
        if values or texts or self._store is None:
            self._solve()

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

    def _keep_selection(self) -> None:
        pins = ",".join(str(shown.member) for shown in self._pinned if shown.member is not None)
        of_map = {"member": self._number.value, **self._map.selection()} if self._map else {}
        before, draft = self._original, self._draft
        values = {
            f"set.{name}": value for name, value in draft.parameters.items() if value != before.parameters.get(name)
        }
        texts = {key: formula or " " for key, formula in draft.texts().items() if formula != before.texts().get(key)}
        self._address.keep({**of_map, "pins": pins, **values, **texts})

    def _display(self, shown: _Shown | None, caption: str) -> None:
        self._shown, self._caption.text = shown, caption
        self._view.show(shown.history if shown else None)
        self._keep_selection()

    def _pin(self, pinned: list[_Shown]) -> None:
        self._pinned = list({shown.label: shown for shown in pinned}.values())[-len(PIN_COLOURS) :]
        self._view.pin([shown.history for shown in self._pinned])
        colours = zip(self._pinned, PIN_COLOURS, strict=False)
        lines = [text("pin", f"━ {shown.label}", styles={"color": colour}, margin=(0, 60)) for shown, colour in colours]
        self._legend.children = [Spacer(), *lines]
        self._keep_selection()

    # The study as the controls have changed it.

    def _solve(self) -> None:
        self._is_changed = True
        self._solver.ask(self._draft.study())

    def _hand_over(self, request: int, answer: Answer) -> None:
        """This alone is called in the solver's thread. The page may have been closed meanwhile."""
        with suppress(AttributeError, RuntimeError):
            self._document.add_next_tick_callback(self._guarded(partial(self._show_answer, request, answer)))

    def _show_answer(self, request: int, answer: Answer) -> None:
        if not self._is_changed:
            return
        self._draft.window = answer.window or self._draft.window
        is_latest = request == self._solver.latest
        label = ", ".join(f"{name} = {value:g}" for name, value in answer.parameters.items())
        fault = "" if not is_latest or self._controls.report(answer.fault) else answer.fault
        if answer.history:
            caption = " ".join(filter(None, [label and f"{label}.", answer.remark, fault]))
            edits = [
                formula for key, formula in self._draft.texts().items() if formula != self._original.texts().get(key)
            ]
            self._display(_Shown(answer.history, "; ".join([label, *edits]) or "the study", None), caption)
        elif is_latest:
            self._display(None, fault or "This study cannot be solved.")

    # The store's members.

    def _choose(self, position: int) -> None:
        assert self._store is not None
        number = int(self._store.result["member"][position])
        if number == self._number.value:
            self._show_member()
        self._number.value = number

    def _count(self, store: LiveStore) -> None:
        pending, done, *failed = np.bincount(store.status, minlength=2)
        counts = f"{done:,} done, {sum(failed):,} failed (red), {pending:,} pending (grey). Click a member."
        self._counts.text = counts if self._map else ""

    def _show_member(self) -> None:
        """Show the chosen member as it is stored, and start the controls from it."""
        store, number = self._store, int(self._number.value or 0)
        assert store is not None
        position = position_of(store.result, number)
        self._solver.cancel()
        self._original.parameters.update(
            {name: float(store.result[name][position]) for name in store.result.attrs["swept"]}
        )
        self._draft.keys, self._is_changed = copy.deepcopy(self._original.keys), False
        self._controls.follow()
        self._controls.report("")
        if self._map:
            self._map.mark(position)
        self._status = Status(store.status[position])
        self._display(*self._stored(store, number))

    @staticmethod
    def _stored(store: LiveStore, number: int) -> tuple[_Shown | None, str]:
        """A member's history, if it has one, and its caption."""
        result, position = store.result, position_of(store.result, number)
        status, title = Status(store.status[position]), title_of(result, position) or "member 0"
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", GpuaggWarning)
                history = history_of(result, position, evenly(result.sizes["time"], MOST_TIMES))
        except GpuaggError as error:
            return None, f"{title}: {error}" if status == Status.DONE else f"{title} {ADVICE.get(status, '')}"
        remarks = [f"Warning: {entry.message}" for entry in caught if entry.category is GpuaggWarning]
        if "error_estimate" in result.data_vars and np.isfinite(estimate := float(result["error_estimate"][position])):
            remarks.insert(0, f"(estimated error: {100 * estimate:.2g}% of the mass)")
        return _Shown(history, title, number), " ".join(filter(None, [title, ADVICE.get(status), *remarks]))

    def _refresh(self, store: LiveStore) -> None:
        store.refresh()
        if self._version != store.version:
            self._version = store.version
            self._count(store)
            if self._map:
                self._map.paint()
            if not self._is_changed and self._status != store.status[position_of(store.result, self._number.value)]:
                self._show_member()
