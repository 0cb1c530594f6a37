"""The selection in the page's address, so that a reload or a bookmark comes back to it."""

from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import urlencode

from bokeh.document import Document
from bokeh.models import CustomJS

from gpuagg.viewer.widgets import text

_KEEP = """
const token = new URLSearchParams(location.search).get("token")
const parts = [token ? `token=${encodeURIComponent(token)}` : "", cb_obj.text].filter(Boolean)
history.replaceState(null, "", `${location.pathname}?${parts.join("&")}`)
"""


class Address:
    """`given` is what the address had when the page was opened. The hidden `model` must be a part of the page."""

    def __init__(self, document: Document) -> None:
        arguments = document.session_context.request.arguments if document.session_context else {}
        self.given = {name: values[-1].decode(errors="replace") for name, values in arguments.items()}
        self.model = text("address", visible=False)
        self.model.js_on_change("text", CustomJS(code=_KEEP))

    def numbers(self, name: str) -> list[float]:
        """The numbers under this name, or none if there is anything else."""
        with suppress(ValueError):
            numbers = [float(word) for word in self.given.get(name, "").split(",")]
            return numbers if all(abs(number) < 1e300 for number in numbers) else []
        return []

    def keep(self, selection: Mapping[str, object]) -> None:
        self.model.text = urlencode({name: value for name, value in selection.items() if value != ""}, safe=",")
