"""Find a study and read it into plain data, with any overrides."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpuagg import limits
from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.study.columns import COLUMN_KEYS
from gpuagg.study.text import BACKSLASH_ADVICE, read_text

Source = str | os.PathLike[str] | Mapping[str, Any]

# The heading of a table, as far as it holds no name of the user's.
_TABLE = re.compile(
    r"^[ \t]*\[ *(model|parameters|initial|grid|time|solver|output|sweep|fit)"
    r"( *\. *(grid|sample|ranges|integrals|columns)\b){0,2}",
    re.M | re.I,
)
_BARE_KEY = re.compile(r"((?:^|[{,.])[ \t]{0,99})(\w{1,99})(?=[ \t]{0,99}=(?!=))", re.M)


def bundled_files(suffix: str) -> dict[str, Path]:
    """The files of `configs/` with this suffix. That is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}


def read_source(source: Source, overrides: Mapping[str, Any]) -> tuple[dict[str, Any], Path]:
    """The study's keys, and the folder that its file names are relative to."""
    if isinstance(source, Mapping):
        data, folder = _plain(source), Path.cwd()
    elif isinstance(source, str | os.PathLike):
        path, folder = _locate(source)
        data = _read_toml(path)
    else:
        raise GpuaggError(f"a study is a path, a bundled name or a dict, not {type(source).__name__}.")
    for key, value in overrides.items():
        _require_table_of(key, data)
        _override(data, key, _plain(value, key))
    return data, folder


def parse_overrides(texts: Iterable[str]) -> dict[str, Any]:
    """The keys and values of `--set`, in order. It warns of each value that a later one replaces."""
    overrides: dict[str, Any] = {}
    for key, value in map(parse_override, texts):
        for earlier in [name for name in overrides if f"{name}.".startswith(f"{key}.")]:
            dropped = overrides.pop(earlier)
            if earlier != key or dropped != value:
                warn(f"--set {earlier}={dropped} has no effect, because a later --set replaces {key}.")
        overrides[key] = value
    return overrides


def parse_override(text: str) -> tuple[str, Any]:
    """`grid.dx=0.002` as a key and a value. The value is TOML, a number such as .5, or else bare text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise GpuaggError(f"--set takes KEY=VALUE, such as grid.dx=0.002, not {text!r}.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        if "\\" in value and value.startswith(('"', "{")):
            raise GpuaggError(f"the value of --set {key} is not valid TOML. {BACKSLASH_ADVICE}") from None
    try:
        return key, float(value)
    except ValueError:
        return key, value


def _locate(source: str | os.PathLike[str]) -> tuple[Path, Path]:
    path, bundled = Path(source).expanduser(), bundled_files(".toml")
    if os.path.exists(path) and not os.path.isdir(path):
        return path, path.absolute().parent
    if os.fspath(source) in bundled:
        return bundled[os.fspath(source)], Path.cwd()
    raise GpuaggError(
        f"'{path}' is neither a study file nor a bundled study ({', '.join(bundled)})."
        + did_you_mean(str(path), bundled)
    )


def _read_toml(path: Path) -> dict[str, Any]:
    text = _TABLE.sub(lambda match: match[0].lower(), read_text(path, limits.STUDY_BYTES))
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # TOML wants quotes around a key such as μ, and plain spaces.
            return tomllib.loads(_BARE_KEY.sub(_quoted, text.replace("\xa0", " ")))
    except RecursionError:
        raise GpuaggError(f"{path} is nested too deeply to be a study.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        advice = BACKSLASH_ADVICE if "\\" in line else 'Formulas go in "straight quotes"; decimals take a point.'
        raise GpuaggError(f"{path} is not valid TOML: {error}. {advice}") from None


def _quoted(match: re.Match[str]) -> str:
    return match[0] if match[2].isascii() else f'{match[1]}"{match[2]}"'


def _plain(value: Any, key: str = "") -> Any:
    """A copy in the types that TOML gives, from those that a Python program may have at hand. Columns stay arrays."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if key in COLUMN_KEYS or callable(value):
        return value
    if isinstance(value, Mapping):
        return {str(name): _plain(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    if key == "initial" and hasattr(value, "columns"):
        return {str(name): value[name] for name in value.columns}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _require_table_of(key: str, data: Mapping[str, Any]) -> None:
    """Refuse a bare name, such as k for parameters.k, if the study's formulas use it."""
    if "." in key or _TABLE.fullmatch(f"[{key}"):
        return
    formulas = repr([data.get(table) for table in ("model", "initial", "parameters")])
    is_key = any(isinstance(table, dict) and key in table for name, table in data.items() if name != "parameters")
    if not is_key and re.search(rf"(?<!\w){re.escape(key)}(?!\w)", formulas):
        raise GpuaggError(f"cannot set {key}: a key needs its table. Did you mean 'parameters.{key}'?")


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = key.split(".")
    for name in tables:
        if data.get(name) is None:
            data[name] = {}
        data = data[name]
        if not isinstance(data, dict):
            raise GpuaggError(f"cannot set {key}: '{name}' is a value, not a table.")
    data[last] = value
