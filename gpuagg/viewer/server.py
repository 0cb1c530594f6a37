"""Serve the page on loopback, with Bokeh's scripts from the installed package."""

import asyncio
import html
import secrets
import tempfile
import threading
import webbrowser
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from gpuagg.errors import GpuaggError
from gpuagg.viewer.data import LiveStore, NamedStudy

if TYPE_CHECKING:
    from bokeh.document import Document

_HOST = "127.0.0.1"


def serve(
    subject: LiveStore | NamedStudy, port: int, open_browser: bool, with_token: bool, announce: Callable[[str], None]
) -> None:
    """Serve until Ctrl-C."""

    async def main() -> None:
        address = _listen(subject, port, with_token)
        announce(f"Showing {subject.name} at {address} until Ctrl-C.")
        with tempfile.TemporaryDirectory() as folder:
            if open_browser:
                await asyncio.to_thread(
                    webbrowser.open, _private_link(address, Path(folder)) if with_token else address
                )
            await asyncio.Event().wait()

    asyncio.run(main())


def serve_in_background(subject: LiveStore | NamedStudy, port: int) -> str:
    """Serve from a thread, for as long as this process lasts. Returns the page's address."""
    address: Future[str] = Future()

    async def main() -> None:
        try:
            address.set_result(_listen(subject, port, with_token=True))
        except Exception as error:
            address.set_exception(error)
        else:
            await asyncio.Event().wait()

    threading.Thread(target=lambda: asyncio.run(main()), name="gpuagg-server", daemon=True).start()
    return address.result()


def _listen(subject: LiveStore | NamedStudy, port: int, with_token: bool) -> str:
    """Start the server in the running event loop, and return the page's address."""
    from bokeh.server.tornado import BokehTornado
    from bokeh.settings import settings
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop
    from tornado.netutil import bind_sockets

    from gpuagg.viewer.page import Page
    from gpuagg.viewer.token import TokenCheck

    def visit(document: "Document") -> None:
        nonlocal subject
        with suppress(GpuaggError, OSError):  # which the page then shows
            subject = subject.up_to_date() if isinstance(subject, LiveStore) else subject
        Page(subject, document)

    token = secrets.token_hex(24) if with_token else None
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
    return f"http://{origins[0]}/" + f"?token={token}" * bool(token)


def _private_link(address: str, folder: Path) -> str:
    """Other users can see a browser's command line, so that names only a file which leads on."""
    page, escaped = folder / "gpuagg.html", html.escape(address)
    page.write_text(f'<meta http-equiv="refresh" content="0; url={escaped}"><a href="{escaped}">Open gpuagg</a>')
    return page.as_uri()
