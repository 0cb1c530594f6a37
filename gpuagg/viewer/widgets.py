"""What the parts of a page share. All text of a user's is shown as plain text."""

from collections.abc import Callable
from pathlib import Path

from bokeh.models import Div

# It wraps a callback, so that its changes reach the browser together, and its error is shown.
Guard = Callable[[Callable[..., None]], Callable[..., None]]

_SYMBOLS = {"flux": "Φ", "diffusion": "A", "attraction": "f", "drift": "b", "growth": "g"}


def text(name: str, content: str = "", **options: object) -> Div:
    return Div(name=name, text=content, render_as_text=True, disable_math=True, **options)


def heading(title: str, model: dict[str, object]) -> Div:
    formulas = ",  ".join(f"{_SYMBOLS.get(key, key)} = {formula}" for key, formula in model.items())
    return text(
        "heading", f"{title}:  {formulas}" if model else title, styles={"font-size": "16px", "font-weight": "bold"}
    )


def script(name: str) -> str:
    """The code in one of this folder's JavaScript files."""
    return (Path(__file__).parent / name).read_text(encoding="utf-8")
