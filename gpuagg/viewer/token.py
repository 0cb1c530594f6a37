"""Loopback is open to every user of a machine. So the page is served only to an address with the token."""

import secrets
from collections.abc import Callable
from http import HTTPStatus

from bokeh.server.auth_provider import AuthProvider
from tornado.web import Finish, RequestHandler
from tornado.websocket import WebSocketHandler


class TokenCheck(AuthProvider):
    """Lets in only the visitors who have the `token`, or everyone if there is none."""

    def __init__(self, token: str | None) -> None:
        self._token = token
        super().__init__()

    @property
    def get_user(self) -> Callable[[RequestHandler], str]:
        return self._admit

    @property
    def login_url(self) -> str:
        return "/"

    def _admit(self, handler: RequestHandler) -> str:
        # A socket needs a session that the server has signed, and only the page hands those out.
        if self._token is None or isinstance(handler, WebSocketHandler):
            return "visitor"
        if secrets.compare_digest(handler.get_query_argument("token", "").encode(), self._token.encode()):
            return "owner"
        handler.set_status(HTTPStatus.FORBIDDEN)
        raise Finish("This page needs its token. Open the whole address that gpuagg view has printed.")
