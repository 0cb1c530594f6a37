"""The files of a store in S3. Each process finds its own credentials and endpoint, as the AWS tools do."""

import errno
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from gpuagg.errors import GpuaggError

if TYPE_CHECKING:
    from s3fs import S3FileSystem

Answer = TypeVar("Answer")

# A listing of a moment ago says nothing about a store that is being written. With more than one request at a time,
# s3fs asks for a file's size before it fetches it, and fails if the file is replaced between the two.
OPTIONS: dict[str, object] = {"use_listings_cache": False, "max_concurrency": 1}

# Throttling and outages are waited out for so long, with pauses that double.
_PATIENCE_SECONDS = 300.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_PASSING = ("RequestTimeout", "IncompleteBody", "OperationAborted", "Throttling", "ThrottlingException", "SlowDown")

# The stores whose server has answered. Before that, a failed connection more likely means a wrong endpoint.
_reached: set[str] = set()


@dataclass(frozen=True)
class S3Folder:
    address: str

    def names(self, key: str = "") -> set[str]:
        try:
            paths = self._ask(lambda client: client.ls(f"{self.address}/{key}".rstrip("/")))
        except FileNotFoundError:
            return set()
        return {path.rsplit("/", 1)[-1] for path in paths} - {""}

    def whole(self, key: str) -> bytes:
        return bytes(self._ask(lambda client: client.cat_file(f"{self.address}/{key}")))

    def part(self, key: str, span: slice) -> bytes:
        try:
            return bytes(
                self._ask(lambda client: client.cat_file(f"{self.address}/{key}", None, span.start, span.stop))
            )
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            return self.whole(key)[span]  # S3 refuses a range that lies beyond a file that was cut short

    @contextmanager
    def writing(self, key: str) -> Iterator[BinaryIO]:
        """Open a temporary file, and upload it at the end. That way an upload can be repeated."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "upload")
            with path.open("w+b") as file:
                yield file
            self._ask(lambda client: client.put_file(str(path), f"{self.address}/{key}"))

    def delete(self, key: str) -> None:
        if found := self._ask(lambda client: client.find(f"{self.address}/{key}")):
            self._ask(lambda client: client.rm(found))

    def size(self) -> int:
        return int(self._ask(lambda client: client.du(self.address)))

    def _ask(self, request: "Callable[[S3FileSystem], Answer]") -> Answer:
        deadline, pause = time.monotonic() + _PATIENCE_SECONDS, _FIRST_PAUSE
        while True:
            try:
                answer = _once(request)
            except OSError as error:
                if not isinstance(error, ConnectionError):
                    _reached.add(self.address)
                if _is_lasting(error) or self.address not in _reached:
                    raise
                if time.monotonic() > deadline:
                    _reached.discard(self.address)
                    raise
                time.sleep(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                _reached.add(self.address)
                return answer


def _once(request: "Callable[[S3FileSystem], Answer]") -> Answer:
    try:
        import aiohttp
        import s3fs
        from botocore import exceptions
    except ImportError:
        raise GpuaggError("a store in S3 needs the extra [s3]: pip install 'gpuagg[s3]'.") from None
    broken = exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError, aiohttp.ClientError
    try:
        return request(s3fs.S3FileSystem(**OPTIONS))
    except (*broken, TimeoutError) as error:
        raise ConnectionError(str(error) or "the server did not answer in time") from error
    except (exceptions.BotoCoreError, exceptions.ClientError) as error:
        raise OSError(errno.EINVAL, str(error)) from error


def _is_lasting(error: OSError) -> bool:
    answer = getattr(error.__cause__, "response", None)
    if isinstance(answer, dict) and (status := answer.get("ResponseMetadata", {}).get("HTTPStatusCode")):
        return status < 500 and status not in (408, 429) and answer.get("Error", {}).get("Code") not in _PASSING
    return isinstance(error, FileNotFoundError | PermissionError) or error.errno == errno.EINVAL
