"""The files of a store in S3. Each process finds its own credentials and endpoint, as the AWS tools do."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

from gpuagg.errors import GpuaggError

_PART_BYTES = 2**23

# A listing of a moment ago says nothing about a store that is being written.
OPTIONS = {"use_listings_cache": False}


@dataclass(frozen=True)
class S3Folder:
    address: str

    @contextmanager
    def _client(self) -> Iterator[Any]:
        try:
            import s3fs
            from botocore.exceptions import BotoCoreError, ClientError
        except ImportError:
            raise GpuaggError("a store in S3 needs the extra [s3]: pip install 'gpuagg[s3]'.") from None
        try:
            # With more, s3fs asks for the size of a file before it fetches it.
            yield s3fs.S3FileSystem(**OPTIONS, max_concurrency=1)
        except (BotoCoreError, ClientError) as error:
            raise OSError(str(error)) from error

    def names(self, key: str = "") -> set[str]:
        with self._client() as client, suppress(FileNotFoundError):
            return {name.rsplit("/", 1)[-1] for name in client.ls(f"{self.address}/{key}".rstrip("/"))} - {""}
        return set()

    @contextmanager
    def reading(self, key: str, ahead: bool = True) -> Iterator[BinaryIO]:
        path, cache = f"{self.address}/{key}", "readahead" if ahead else "none"
        with self._client() as client, client.open(path, "rb", _PART_BYTES, cache_type=cache) as file:
            yield file

    def whole(self, key: str) -> bytes:
        """In one request. An open file takes two, and fails if the lease, say, is renewed between them."""
        with self._client() as client:
            return bytes(client.cat_file(f"{self.address}/{key}"))

    @contextmanager
    def writing(self, key: str) -> Iterator[BinaryIO]:
        with self._client() as client:
            file = client.open(f"{self.address}/{key}", "wb", _PART_BYTES, autocommit=False)
            try:
                yield file
                file.close()
                file.commit()
            except BaseException:
                with suppress(Exception):
                    file.discard()
                file.closed = True
                raise

    def delete(self, key: str) -> None:
        with self._client() as client:
            path = f"{self.address}/{key}"
            if found := client.find(path):
                client.rm(found)

    def size(self) -> int:
        with self._client() as client:
            return int(client.du(self.address))
