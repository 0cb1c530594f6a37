"""The study of one member, as the page's sliders and fields change it."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpuagg.api.history import study_of_members
from gpuagg.arrays import Floats
from gpuagg.study.checked import CheckedStudy
from gpuagg.study.schema import keys_beyond_the_paper
from gpuagg.study.source import parse_override

# The tolerance of a study that has none.
TOLERANCE = 1e-2

MODEL_KEYS = ("model.flux", "model.diffusion", "model.attraction", "model.drift", "model.growth")


class Span(NamedTuple):
    """The ends of a parameter's slider."""

    low: float
    high: float
    logarithmic: bool

    @classmethod
    def around(cls, values: Floats) -> "Span":
        """The span of a sweep's values; or for one value, from 0 to twice that."""
        low, high = float(values.min()), float(values.max())
        if low == high:
            return cls(min(2 * low, 0.0) if low else -1.0, max(2 * high, 0.0) if high else 1.0, False)
        return cls(low, high, low > 0 and high >= 10 * low)


@dataclass
class Draft:
    """The `keys` of a study without a sweep, and a span for each of its parameters. `window` is the last one in use."""

    keys: dict[str, Any]
    spans: dict[str, Span]
    window: list[float] | None = None

    @classmethod
    def of_study(cls, study: CheckedStudy) -> "Draft":
        """The study with each swept parameter at its fixed value, or else at the middle one."""
        keys, columns = study.to_dict(), study.sweep.columns
        middles = {name: float(np.quantile(values, 0.5, method="lower")) for name, values in columns.items()}
        keys["parameters"] = middles | keys["parameters"]
        if "file" in keys.get("initial", {}):
            keys["initial"]["file"] = (study.folder / keys["initial"]["file"]).as_posix()
        return cls._with_spans(keys, dict(columns))

    @classmethod
    def of_result(cls, result: xr.Dataset) -> "Draft":
        """The study of a result's first member."""
        swept = {name: result[name].to_numpy() for name in result.attrs["swept"]}
        keys = copy.deepcopy(study_of_members(result.isel(member=[0])))
        keys["initial"] = {
            name: np.asarray(v).tolist() if name in ("x", "u") else v for name, v in keys["initial"].items()
        }
        keys["parameters"] = keys.get("parameters", {}) | {name: float(values[0]) for name, values in swept.items()}
        draft = cls._with_spans(keys, swept)
        if result.attrs.get("window") == "chosen":
            draft.window = keys["grid"].pop("domain")
        return draft

    @classmethod
    def _with_spans(cls, keys: dict[str, Any], swept: dict[str, Floats]) -> "Draft":
        for name in ("sweep", "output"):
            keys.pop(name, None)
        spans = {name: Span.around(swept.get(name, np.array([value]))) for name, value in keys["parameters"].items()}
        return cls(keys, spans)

    @property
    def parameters(self) -> dict[str, float]:
        return self.keys["parameters"]

    def texts(self) -> dict[str, str]:
        """The text of each key that has a field."""
        texts = {key: str(self.keys["model"].get(key.removeprefix("model."), "")) for key in MODEL_KEYS}
        initial = self.keys.get("initial", {})
        return texts | {
            f"initial.{key}": str(initial[key]) for key in ("blocks", "density", "support") if key in initial
        }

    def set_text(self, key: str, text: str) -> None:
        """Change a formula. An empty one is left out."""
        table, name = key.split(".")
        self.keys[table].pop(name, None)
        if text.strip():
            self.keys[table][name] = parse_override(f"{key}={text}")[1] if name in ("blocks", "support") else text

    def study(self) -> dict[str, Any]:
        """The keys to solve or to save: with a tolerance, and with the scheme and the window that the model needs."""
        keys = copy.deepcopy(self.keys)
        solver = keys.get("solver", {})
        keys["solver"] = {"tolerance": solver.get("tolerance", TOLERANCE)}
        if solver.get("scheme") == "finite_volume":
            keys["solver"]["scheme"] = "finite_volume"
        keys["time"] = {name: value for name, value in keys["time"].items() if name in ("end", "save")}
        if keys_beyond_the_paper(keys) and self.window:
            keys["grid"].setdefault("domain", self.window)
        return keys
