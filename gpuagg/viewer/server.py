"""Serve the page on loopback, with Bokeh's scripts from the installed package."""

import asyncio
import html
import secrets
import tempfile
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gpuagg.errors import GpuaggError
from gpuagg.store.location import Location
from gpuagg.viewer.data import LiveStore

if TYPE_CHECKING:
    from bokeh.document import Document

_HOST = "127.0.0.1"


def serve(store: Location, port: int, open_browser: bool, with_token: bool, announce: Callable[[str], None]) -> None:
    """Until it is interrupted."""
    try:
        import bokeh  # noqa: F401
    except ImportError:
        raise GpuaggError("the viewer needs the extra [view]: pip install 'gpuagg[view]'.") from None
    token = secrets.token_hex(24) if with_token else None
    asyncio.run(_serve(LiveStore(store), port, open_browser, token, announce))


async def _serve(
    store: LiveStore, port: int, open_browser: bool, token: str | None, announce: Callable[[str], None]
) -> None:
    from bokeh.server.tornado import BokehTornado
    from bokeh.settings import settings
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop
    from tornado.netutil import bind_sockets

    from gpuagg.viewer.page import Page
    from gpuagg.viewer.token import TokenCheck

    def visit(document: "Document") -> None:
        nonlocal store
        with suppress(GpuaggError, OSError):  # which the page then shows
            store = store.up_to_date()
        Page(store, document)

    try:
        sockets = bind_sockets(port, _HOST)
    except OSError as error:
        raise GpuaggError(f"cannot listen on port {port}: {error.strerror}.") from None
    port = sockets[0].getsockname()[1]
    origins = [f"{_HOST}:{port}", f"localhost:{port}"]
    settings.resources.set_value("server")
    application = BokehTornado(
        {"/": visit},
        extra_websocket_origins=origins,
        ico_path="none",
        auth_provider=TokenCheck(token),
        sign_sessions=bool(token),
        secret_key=secrets.token_bytes(32),
    )
    application.initialize(IOLoop.current())
    application.start()
    HTTPServer(application).add_sockets(sockets)
    address = f"http://{origins[0]}/" + f"?token={token}" * bool(token)
    announce(f"Showing {store.name} at {address} until Ctrl-C.")
    with tempfile.TemporaryDirectory() as folder:
        if open_browser:
            await asyncio.to_thread(webbrowser.open, _private_link(address, Path(folder)) if token else address)
        await asyncio.Event().wait()


def _private_link(address: str, folder: Path) -> str:
    """Other users can see a browser's command line, so that names only a file which leads on."""
    page, escaped = folder / "gpuagg.html", html.escape(address)
    page.write_text(f'<meta http-equiv="refresh" content="0; url={escaped}"><a href="{escaped}">Open gpuagg</a>')
    return page.as_uri()
