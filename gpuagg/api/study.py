"""`gpuagg.Study`."""

from collections.abc import Mapping
from typing import Any

from gpuagg.study.checked import CheckedStudy, check_study
from gpuagg.study.source import Source, parse_overrides


class Study:
    """A checked study, from a TOML file's path, a bundled study's name, or a dict with the same keys.

    `overrides` maps dotted keys to values, as `--set` does: `Study("example1", {"grid.dx": 0.002})`.
    Raises `GpuaggError` for a study that is not valid. `len(study)` is its number of members.
    """

    def __init__(self, source: Source, overrides: Mapping[str, Any] | None = None) -> None:
        self._checked = check_study(source, overrides)

    def __len__(self) -> int:
        return len(self._checked)

    def __repr__(self) -> str:
        return f"Study({self._checked.brief()!r})"

    def to_dict(self) -> dict[str, Any]:
        """The study's keys, with the defaults filled in."""
        return self._checked.to_dict()


def checked(study: Source | Study) -> CheckedStudy:
    """What the other parts work with, from whatever a public function takes as a study."""
    return study._checked if isinstance(study, Study) else check_study(study)


def with_settings(source: str, settings: list[str] | None) -> CheckedStudy:
    """A study with the changes of the command line's `--set`."""
    return check_study(source, parse_overrides(settings or []))
