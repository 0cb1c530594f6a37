"""Seeded random models with waves, kinks and plateaus, as two studies: from blocks, and from smooth bumps."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import gpuagg

FLUX = "drift * v + pull * v * (C0 - v) + wave * cos(turns * pi * v + phase) + kink * abs(v - at * C0)"
DIFFUSION = "low * min(u, u1) + high * max(u - u1 - plateau, 0) + soft * u^2"

_BLOCKS = {"blocks": [[f"x{i}", f"x{i} + w{i}", f"h{i}"] for i in (1, 2, 3)]}
_BUMPS = {
    "density": "h1 * exp(-(2 * (x - x1) / w1)^2) + h2 * max(1 - ((x - x2) / w2)^2, 0) + h3 * (0 < x - x3 < w3)",
    "support": [-0.8, 1.6],
}


@dataclass(frozen=True)
class Family:
    """A study without its members, and one value a member of each parameter."""

    study: dict[str, Any]
    members: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(next(iter(self.members.values())))

    def take(self, rows: np.ndarray) -> "Family":
        return Family(self.study, {name: values[rows] for name, values in self.members.items()})

    def with_solver(self, solver: dict[str, Any]) -> gpuagg.Study:
        with tempfile.TemporaryDirectory() as folder:
            table, header = Path(folder) / "members.csv", ",".join(self.members)
            np.savetxt(table, np.column_stack([*self.members.values()]), "%.17g", ",", header=header, comments="")
            return gpuagg.Study(self.study | {"sweep": {"table": table}, "solver": solver})


def random_families(count: int, seed: int) -> list[Family]:
    """A quarter of the models start from bumps."""
    rng = np.random.default_rng(seed)
    return [_family(rng, _BLOCKS, count - count // 4), _family(rng, _BUMPS, count // 4)]


def _family(rng: np.random.Generator, initial: dict[str, Any], count: int) -> Family:
    def between(low: float, high: float, chance: float = 1.0) -> np.ndarray:
        return rng.uniform(low, high, count) * (rng.random(count) < chance)

    members = {
        "drift": between(-1, 1, 0.5),
        "pull": between(-0.3, 1.5),
        "wave": between(0.05, 0.3, 0.6),
        "turns": between(0.5, 3),
        "phase": between(0, 2 * np.pi),
        "kink": between(-1, 1, 0.5),
        "at": between(0.1, 0.9),
        "low": between(0.005, 0.08, 0.4),
        "u1": between(1, 6),
        "plateau": between(1, 9),
        "high": 10 ** between(-2, -0.7),
        "soft": between(0.0002, 0.003, 0.2),
    }
    for i in (1, 2, 3):
        members |= {f"x{i}": between(0, 0.7), f"w{i}": between(0.04, 0.2), f"h{i}": between(1, 9)}
    study = {
        "model": {"flux": FLUX, "diffusion": DIFFUSION},
        "initial": initial,
        "grid": {"dx": 0.002, "domain": [-2.5, 3.5]},
        "time": {"end": 0.2, "save": 11},
    }
    return Family(study, members)
