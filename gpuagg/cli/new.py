"""`gpuagg new`."""

from pathlib import Path

from gpuagg.errors import GpuaggError, one_of
from gpuagg.study.source import bundled_files

_STARTER = Path(__file__).with_name("starter.toml")


def write_study(path: Path, bundled: str | None) -> None:
    """Write the starter, or a copy of a bundled study. A file that exists is never replaced."""
    studies = bundled_files(".toml")
    text = (_STARTER if bundled is None else studies[one_of("bundled study", bundled, list(studies))]).read_bytes()
    if path.suffix.lower() != ".toml":
        raise GpuaggError(f"a study's name must end in .toml; {path.name} does not.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(text)
    except OSError as error:
        cause = "it exists already. Choose another name" if path.exists() else error.strerror
        raise GpuaggError(f"cannot write {path}: {cause}.") from None
