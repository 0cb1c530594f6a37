"""Turn a study's [model] and [initial] tables into a `Model`, and check the names in them."""

from collections.abc import Collection
from pathlib import Path
from unicodedata import normalize

from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.model.function import Function
from gpuagg.model.initial import Blocks, Density, InitialData
from gpuagg.model.model import TOTAL_MASS, Model
from gpuagg.model.parser import CALLABLE, KEYWORDS, parse
from gpuagg.model.tree import Formula, constant
from gpuagg.study.output import ALWAYS_KEPT, OF_ACCURACY, VARIABLES
from gpuagg.study.points import COLUMNS, points_from
from gpuagg.study.schema import InitialTable, StudyFile
from gpuagg.study.table import Table
from gpuagg.study.table.file import read_table
from gpuagg.study.table.given import given_table

STORE_NAMES = frozenset({"v", "x", "time", "member", "group", *VARIABLES, *ALWAYS_KEPT})
_VARIABLES = frozenset({"u", "v", "x", TOTAL_MASS})


class ModelReader:
    """Holds the `model`, in `uses` a key under which each parameter appears, and any table of `points`."""

    def __init__(self, spec: StudyFile, folder: Path) -> None:
        self.uses: dict[str, str] = {}
        self.points: Table | None = None
        self._known = {*spec.parameters, *(spec.sweep.names() if spec.sweep else ())}
        self.model = Model(
            Function.of(self._formula("model.flux", spec.model.flux, "v", TOTAL_MASS), "v"),
            Function.of(self._formula("model.diffusion", spec.model.diffusion, "u", TOTAL_MASS), "u"),
            self._initial(spec.initial, folder),
        )

    def check_parameters(self, fixed: Collection[str], swept: Collection[str]) -> None:
        given = [*fixed, *swept]
        for name in given:
            _require_free(name)
        for name, key in self.uses.items():
            if name not in given:
                hint = did_you_mean(name, set(given) - set(self.uses))
                if alike := [other for other in given if normalize("NFKC", other) == normalize("NFKC", name)]:
                    hint = f" It looks like '{alike[0]}', but has other characters: {name!a} and {alike[0]!a}."
                if name in CALLABLE:
                    hint = f" For the function, write {name}(...)."
                hint = hint or " For Euler's number, write exp(1)." * (name == "e")
                hint = hint or did_you_mean(name, ("pi", TOTAL_MASS)) * (len(name) == 2)
                raise GpuaggError(f"{key}: '{name}' has no value. Give it under [parameters], or sweep it.{hint}")
        for name in swept:
            if name not in self.uses:
                raise GpuaggError(f"the sweep varies '{name}', which no formula uses.{did_you_mean(name, self.uses)}")
        for name in fixed:
            if name not in self.uses:
                warn(f"no formula uses the parameter '{name}'.{did_you_mean(name, self.uses)}")

    def _formula(self, key: str, text: str | float, *variables: str) -> Formula:
        try:
            formula = parse(text, {*self._known, *variables}) if isinstance(text, str) else constant(text)
        except GpuaggError as error:
            raise GpuaggError(f"{key}: {error}") from None
        for name in sorted(formula.names - set(variables)):
            if name in _VARIABLES:
                allowed = ", ".join([*variables, "numbers"])
                raise GpuaggError(f"{key} cannot use '{name}'; it may use {allowed} and parameters.")
            _require_free(name)
            self.uses.setdefault(name, key)
        return formula

    def _initial(self, table: InitialTable, folder: Path) -> InitialData:
        if table.file is not None:
            self.points = read_table(folder / table.file, COLUMNS, required=COLUMNS)
        if table.x is not None and table.u is not None:
            self.points = given_table("initial", {"x": table.x, "u": table.u}, COLUMNS)
        if self.points:
            return points_from(self.points)
        if table.density is not None and table.support is not None:
            density = Function.of(self._formula("initial.density", table.density, "x"), "x")
            return Density(density, tuple(self._formula("initial.support", end) for end in table.support))
        blocks = enumerate(table.blocks or ())
        return Blocks(tuple(tuple(self._formula(f"initial.blocks[{i}]", n) for n in block) for i, block in blocks))


def require_free_of_accuracy(swept: Collection[str]) -> None:
    for name in OF_ACCURACY:
        if name in swept:
            raise GpuaggError(
                f"with solver.tolerance, a swept parameter cannot be named '{name}': the store then has a variable of "
                "that name. Rename it."
            )


def _require_free(name: str) -> None:
    if name in STORE_NAMES:
        raise GpuaggError(f"a parameter cannot be named '{name}': the store has a variable of that name. Rename it.")
    if name in KEYWORDS or name == TOTAL_MASS:
        raise GpuaggError(f"a parameter cannot be named '{name}': formulas give that name a meaning. Rename it.")
