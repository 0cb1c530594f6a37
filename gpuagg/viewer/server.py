"""Serve the page on loopback, with Bokeh's scripts from the installed package."""

import asyncio
import webbrowser
from collections.abc import Callable

from gpuagg.errors import GpuaggError
from gpuagg.store.location import Location
from gpuagg.viewer.data import LiveStore

_HOST = "127.0.0.1"


def serve(store: Location, port: int, open_browser: bool, announce: Callable[[str], None]) -> None:
    """Until it is interrupted."""
    try:
        import bokeh  # noqa: F401
    except ImportError:
        raise GpuaggError("the viewer needs the extra [view]: pip install 'gpuagg[view]'.") from None
    asyncio.run(_serve(LiveStore(store), port, open_browser, announce))


async def _serve(store: LiveStore, port: int, open_browser: bool, announce: Callable[[str], None]) -> None:
    from bokeh.server.tornado import BokehTornado
    from bokeh.settings import settings
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop
    from tornado.netutil import bind_sockets

    from gpuagg.viewer.page import Page

    try:
        sockets = bind_sockets(port, _HOST)
    except OSError as error:
        raise GpuaggError(f"cannot listen on port {port}: {error.strerror}.") from None
    port = sockets[0].getsockname()[1]
    origins = [f"{_HOST}:{port}", f"localhost:{port}"]
    settings.resources.set_value("server")
    application = BokehTornado(
        {"/": lambda document: Page(store, document)}, extra_websocket_origins=origins, ico_path="none"
    )
    application.initialize(IOLoop.current())
    application.start()
    HTTPServer(application).add_sockets(sockets)
    announce(f"Showing {store.name} at http://{origins[0]}/ until Ctrl-C.")
    if open_browser:
        await asyncio.to_thread(webbrowser.open, f"http://{origins[0]}/")
    await asyncio.Event().wait()
