"""Web servers of our own on loopback."""

import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest


class Plain(SimpleHTTPRequestHandler):
    """Python's own, which ignores ranges."""

    def log_message(self, *_):
        pass


class WithRanges(Plain):
    def do_GET(self):
        path, asked = (
            Path(self.translate_path(self.path)),
            re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers["Range"] or ""),
        )
        if not (asked and path.is_file()):
            return super().do_GET()
        first, last = asked.groups()
        data = path.read_bytes()[
            slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
        ]
        self.send_response(206)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return self.wfile.write(data)


@contextmanager
def serving(handler, folder):
    """Gives the folder's address."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder), bind_and_activate=False)
    with server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        server.request_queue_size = 64
        server.server_bind()
        server.server_activate()
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
