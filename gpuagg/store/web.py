"""The files of a store on a web server. A read gives a file's own bytes, or raises an `OSError` that names the cause.

fsspec would take a server's whole file for the range that it has asked for.
"""

import re
import time
import urllib.error
import urllib.parse
import urllib.request
import uuid
from dataclasses import dataclass, field
from functools import cached_property
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from typing import NamedTuple

from gpuagg.store.copies import COPIES, Copy, temporary_copy
from gpuagg.store.folder import Withheld
from gpuagg.store.root import METADATA

_TIMEOUT_SECONDS = 60

# The seconds before each new try, after a failure that may pass.
_PAUSES = (0.2, 1.0, 4.0)

# No store has this file, since no array can have the name.
_ABSENT = "member/absent"

_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)


class _Download(NamedTuple):
    """`is_part` if the server has honoured the range. `has_length` if it has said where its answer ends."""

    body: Copy
    is_part: bool
    has_length: bool


@dataclass(frozen=True)
class WebFolder:
    address: str
    _visit: str = field(default_factory=lambda: uuid.uuid4().hex)

    def names(self, key: str = "") -> None:
        return None

    def whole(self, key: str) -> bytes:
        return self._fetch(key, None).body[:]

    def part(self, key: str, span: slice) -> bytes:
        if (known := COPIES.part((self, key), span)) is not None:
            return known
        found = self._fetch(key, span)
        return found.body[:] if found.is_part else COPIES.keep((self, key), found.body)[span]

    def size(self) -> None:
        return None

    def _fetch(self, key: str, span: slice | None) -> _Download:
        for pause in _PAUSES:
            try:
                return self._confirmed(key, span)
            except ConnectionError:
                time.sleep(pause)
        return self._confirmed(key, span)

    def _confirmed(self, key: str, span: slice | None) -> _Download:
        """An answer without a length may have broken off unseen, so a second one must be as long."""
        found = self._request(key, span)
        if not found.has_length and len(self._request(key, span).body) != len(found.body):
            raise ConnectionError(f"the transfer of {key} broke off: two answers without a length differ")
        return found

    def _request(self, key: str, span: slice | None) -> _Download:
        """Make one request. Raises `ConnectionError` for a failure that may pass."""
        try:
            with self._open(key, span) as answer:
                found = _download(answer, span)
        except urllib.error.HTTPError as error:
            error.close()
            if span and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return self._request(key, None)
            raise self._refusal(error, key) from None
        except urllib.error.URLError as error:
            kind = ConnectionError if isinstance(error.reason, ConnectionResetError) else OSError
            raise kind(f"the server cannot be reached for {key}: {error.reason}") from None
        except (HTTPException, ConnectionError) as error:
            raise ConnectionError(f"the transfer of {key} broke off: {error}") from None
        except TimeoutError:
            raise TimeoutError(f"the server has sent nothing of {key} for {_TIMEOUT_SECONDS} s") from None
        if not found.is_part and _WEB_PAGE.match(found.body[:100]):
            raise self._denial(f"the server sends a web page in place of {key}, maybe to ask for a login", key)
        return found

    def _open(self, key: str, span: slice | None) -> HTTPResponse:
        store = urllib.parse.urlsplit(self.address)
        path = urllib.parse.quote(f"{store.path.rstrip('/')}/{key}", safe="/%")
        request = urllib.request.Request(store._replace(path=path).geturl(), headers=_range(span))
        return urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)

    def _refusal(self, error: urllib.error.HTTPError, key: str) -> OSError:
        cause = f"the server answers {error.code} ({error.reason}) for {key}"
        if error.code in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
            return FileNotFoundError(cause)
        if error.code == HTTPStatus.FORBIDDEN:
            return self._denial(cause, key)
        if error.code >= 500 or error.code in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS):
            return ConnectionError(cause)
        return OSError(cause)

    def _denial(self, cause: str, key: str) -> PermissionError:
        if key == METADATA or self._admits_absence:
            return PermissionError(cause)
        return Withheld(f"{cause}, as it does for a missing file, so that is either missing or not public")

    @cached_property
    def _admits_absence(self) -> bool:
        """Whether the server tells a file that it lacks from one that it refuses."""
        try:
            self._open(_ABSENT, None).close()
        except urllib.error.HTTPError as error:
            error.close()
            return error.code != HTTPStatus.FORBIDDEN
        except (OSError, HTTPException):
            return True
        return False


def _range(span: slice | None) -> dict[str, str]:
    if span is None:
        return {}
    if span.start < 0:
        return {"Range": f"bytes={span.start}"}
    return {"Range": f"bytes={span.start}-{'' if span.stop is None else span.stop - 1}"}


def _download(answer: HTTPResponse, span: slice | None) -> _Download:
    """Read an answer's body. Raises `ConnectionError` if the answer's headers show that bytes are missing."""
    is_part = answer.status == HTTPStatus.PARTIAL_CONTENT
    has_length = answer.length is not None or answer.chunked
    body = temporary_copy(answer) if span and not is_part else answer.read()
    # Read in pieces, an answer that ends early raises nothing.
    if answer.length:
        raise ConnectionError(f"{answer.length:,} bytes are missing")
    if is_part and (sent := _CONTENT_RANGE.fullmatch(answer.headers.get("Content-Range", ""))):
        first, _, total = map(int, sent.groups())
        start, stop, _ = (span or slice(None)).indices(total)
        if (first, len(body)) != (start, stop - start):
            raise ConnectionError(f"{len(body):,} bytes from {first:,} on came for {stop - start:,} from {start:,} on")
        has_length = True
    return _Download(body, is_part, has_length)
