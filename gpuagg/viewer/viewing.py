"""`gpuagg.view`, and the same from the command line."""

import html
import os
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

import xarray as xr

from gpuagg.api.study import Study, checked
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.printing import say
from gpuagg.store.location import Location
from gpuagg.study.source import Source, bundled_files
from gpuagg.viewer.data import LiveStore, NamedStudy
from gpuagg.viewer.server import serve, serve_in_background

_HEIGHT = 820


class NotebookPage:
    """The page at an `address`, which a notebook shows in its cell."""

    def __init__(self, address: str) -> None:
        self.address = address

    def _repr_html_(self) -> str:
        return f'<iframe src="{html.escape(self.address)}" width="100%" height="{_HEIGHT}" style="border: 0"></iframe>'


def view(subject: Source | Study | Location | xr.Dataset, *, port: int = 0) -> None:
    """Explore a study, a store or a result in a live page. It needs the extra `[view]`.

    In a notebook the page is shown in the cell, and lasts as long as the kernel. Elsewhere it opens in a browser, and
    the call lasts until Ctrl-C.

    Args:
        subject: A study as for `run`, a store, or a result of `run` or `open`.
        port: The port on loopback; by default a free one.
    """
    opened = open_subject(subject)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        import_module("IPython.display").display(NotebookPage(serve_in_background(opened, port)))
        return
    try:
        serve(opened, port, open_browser=True, with_token=True, announce=say)
    except KeyboardInterrupt:
        say("The page has ended.")


def open_subject(subject: Source | Study | Location | xr.Dataset) -> LiveStore | NamedStudy:
    """The study or the store that is meant. Raises `GpuaggError` if the viewer is not installed."""
    try:
        import bokeh  # noqa: F401
        import tomli_w  # noqa: F401
    except ImportError:
        raise GpuaggError("the viewer needs the extra [view]: pip install 'gpuagg[view]'.") from None
    if isinstance(subject, xr.Dataset):
        return LiveStore(subject)
    if isinstance(subject, Study | Mapping):
        return NamedStudy("the study", checked(subject))
    if _is_study(subject):
        return NamedStudy(os.fspath(subject), checked(subject))
    try:
        return LiveStore(subject)
    except GpuaggError as error:
        raise GpuaggError(f"{error}{did_you_mean(str(subject), bundled_files('.toml'))}") from None


def _is_study(name: str | os.PathLike[str]) -> bool:
    path = Path(name).expanduser()
    if not os.path.exists(path):
        return path.suffix.lower() == ".toml" or os.fspath(name) in bundled_files(".toml")
    return path.is_file() and path.suffix.lower() != ".zip"


def save_page(subject: LiveStore | NamedStudy, path: Path) -> str:
    """Write the page as a file, for which a study is run first. Returns the sentence on the members that it has."""
    from gpuagg.api.running import RunOptions, solve_study
    from gpuagg.viewer.static_page import write_page

    if path.suffix.lower() not in (".html", ".htm"):
        raise GpuaggError(f"the page's name must end in .html; {path.name} does not.")
    if isinstance(subject, NamedStudy):
        name, subject = subject.name, LiveStore(solve_study(subject.study, RunOptions(progress=True)))
        subject.name = name
    return write_page(subject, path)
