"""The one place where a user's file is read and decoded."""

import codecs
from pathlib import Path

from gpuagg.errors import GpuaggError, warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

BACKSLASH_ADVICE = (
    'Within "double quotes", a backslash starts an escape such as \\t. '
    "Write a path with forward slashes, as in \"C:/data/counts.csv\", or put it in 'single quotes'."
)

# What TOML makes of a backslash before these letters.
_ESCAPES = {"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r", "\x1b": "\\e"}


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, with every line ending as a line feed."""
    try:
        with path.open("rb") as file:
            data = bytearray()
            while len(data) <= most_bytes and (piece := file.read(2**20)):
                data += piece
    except OSError as error:
        raise GpuaggError(_why_unreadable(path, error)) from None
    if len(data) > most_bytes:
        raise GpuaggError(f"{path} is larger than the limit of {most_bytes // 2**20} MiB.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise GpuaggError(f"{path} is a workbook or an archive, not text. Save it as plain text (CSV or TOML).")
    try:
        text = _decode(data, path)
    except UnicodeDecodeError as error:
        raise GpuaggError(f"{path} is not readable text (byte {error.start}). Save it as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _why_unreadable(path: Path, error: OSError) -> str:
    as_typed = str(path).translate(str.maketrans(_ESCAPES))
    cause = f"cannot read {as_typed}: {error.strerror}."
    if as_typed != str(path):
        return f"{cause} {BACKSLASH_ADVICE}"
    if "\\" in path.name:
        return f"{cause} A backslash separates folders only on Windows; forward slashes work everywhere."
    return cause


def _decode(data: bytearray, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding).lstrip("\ufeff")
    if 0 in data[:200]:
        return data.decode("utf-16-be" if data[0:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        text = data.decode("cp1252")
        line = data.count(b"\n", 0, error.start) + 1
        warn(f"{path}, line {line}: not UTF-8, so read as Windows-1252. If a name looks wrong, save it as UTF-8.")
        return text
