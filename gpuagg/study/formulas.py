"""Turn a study's formulas into a `Model` and its `Integrals`, and check the names in them."""

from collections.abc import Collection
from pathlib import Path
from unicodedata import normalize

from gpuagg.diagnostics import integrals
from gpuagg.errors import GpuaggError, did_you_mean, warn
from gpuagg.model.census import AwaitedCensus
from gpuagg.model.function import Function
from gpuagg.model.initial import Blocks, Density, InitialData
from gpuagg.model.model import TOTAL_MASS, Model
from gpuagg.model.noise import Noisy
from gpuagg.model.parser import CALLABLE, KEYWORDS, parse
from gpuagg.model.tree import Formula, constant
from gpuagg.study.ground import Ground
from gpuagg.study.output import STORE_NAMES, of_accuracy
from gpuagg.study.points import COLUMNS, points_from, read_initial_file
from gpuagg.study.schema import StudyFile
from gpuagg.study.table import Table
from gpuagg.study.table.given import given_table

SCALE = "fit.scale"

_VARIABLES = frozenset({"u", "v", "x", TOTAL_MASS})
_KEYS_WITH_TIME = ("output.integrals.", "model.drift", "model.growth")

# It is a variable only in the attraction, and else a name like any other.
_DISTANCE = "distance"


class ModelReader:
    """A study's `model`, its `integrals`, a fit's `scale`, and any table of `points`.

    `uses` has a key in which each parameter is. That is fit.scale only if the model does not use the parameter.
    """

    def __init__(self, spec: StudyFile, folder: Path) -> None:
        self.uses: dict[str, str] = {}
        self.points: Table | None = None
        self._known = {*spec.parameters, *(spec.sweep.names() if spec.sweep else ())}
        scale = spec.fit.scale if spec.fit else None
        self.scale = None if scale is None else self._formula(SCALE, scale)
        attraction = self._if_given("model.attraction", spec.model.attraction, _DISTANCE)
        self._has_distance = attraction is not None
        self.model = Model(
            Function.of(self._formula("model.flux", spec.model.flux, "v", TOTAL_MASS), "v"),
            Function.of(self._formula("model.diffusion", spec.model.diffusion, "u", TOTAL_MASS), "u"),
            self._with_noise(self._initial(spec, folder), spec),
            Function.of(attraction, _DISTANCE) if attraction else None,
            self._if_given("model.drift", spec.model.drift, "x", "time"),
            self._if_given("model.growth", spec.model.growth, "u", "x", "time"),
        )
        _require_fitting_flux(self.model, spec)
        texts = (spec.output and spec.output.integrals) or {}
        self.integrals = integrals.Integrals.of({name: self._integrand(name, text) for name, text in texts.items()})

    def check_parameters(self, fixed: Collection[str], swept: Collection[str], to_fit: bool) -> dict[str, str]:
        """Check the names. A study `to_fit` may lack values that columns give; the error for each is returned."""
        given = [*fixed, *swept]
        for name in given:
            _require_free(name)
        if self._has_distance and _DISTANCE in given:
            raise GpuaggError(
                f"with model.attraction, a parameter cannot be named '{_DISTANCE}': that is its variable. Rename it."
            )
        lacking = {name: self._lack_of_value(name, given) for name in self.uses if name not in given}
        if lacking and not to_fit:
            raise GpuaggError(next(iter(lacking.values())))
        for name in swept:
            if name not in self.uses:
                raise GpuaggError(f"the sweep varies '{name}', which no formula uses.{did_you_mean(name, self.uses)}")
        for name in fixed:
            if name not in self.uses:
                warn(f"no formula uses the parameter '{name}'.{did_you_mean(name, self.uses)}")
        return lacking

    def _lack_of_value(self, name: str, given: Collection[str]) -> str:
        key = self.uses[name]
        hint = did_you_mean(name, set(given) - set(self.uses))
        if alike := [other for other in given if normalize("NFKC", other) == normalize("NFKC", name)]:
            hint = f" It looks like '{alike[0]}', but has other characters: {name!a} and {alike[0]!a}."
        if name in CALLABLE:
            hint = f" For the function, write {name}(...)."
        hint = hint or " For Euler's number, write exp(1)." * (name == "e")
        hint = hint or " For the time, write time." * (name == "t" and key.startswith(_KEYS_WITH_TIME))
        hint = hint or f" Its variable is {_DISTANCE}." * (key == "model.attraction")
        hint = hint or did_you_mean(name, ("pi", TOTAL_MASS)) * (len(name) == 2)
        return f"{key}: '{name}' has no value. Give it under [parameters], or sweep it.{hint}"

    def _formula(self, key: str, text: str | float, *variables: str) -> Formula:
        try:
            formula = parse(text, {*self._known, *variables}) if isinstance(text, str) else constant(text)
        except GpuaggError as error:
            raise GpuaggError(f"{key}: {error}") from None
        for name in sorted(formula.names - set(variables)):
            if name in _VARIABLES or (name == "time" and name not in self._known):
                allowed = ", ".join([*variables, "numbers"])
                raise GpuaggError(f"{key} cannot use '{name}'; it may use {allowed} and parameters.")
            _require_free(name)
            if self.uses.get(name, SCALE) == SCALE:
                self.uses[name] = key
        return formula

    def _if_given(self, key: str, text: str | float | None, *variables: str) -> Formula | None:
        return None if text is None else self._formula(key, text, *variables, TOTAL_MASS)

    def _with_noise(self, plain: InitialData, spec: StudyFile) -> InitialData:
        if (table := spec.initial) is None:
            return plain
        seed = self._formula("initial.seed", 0.0 if table.seed is None else table.seed)
        if table.noise is not None:
            return Noisy(plain, self._formula("initial.noise", table.noise), seed, spec.grid.dx)
        if table.seed is not None:
            warn("initial.seed has no effect without initial.noise.")
        return plain

    def _integrand(self, name: str, text: str | float) -> Formula:
        return self._formula(f"output.integrals.{name}", text, *integrals.VARIABLES, TOTAL_MASS)

    def _initial(self, spec: StudyFile, folder: Path) -> InitialData:
        if (table := spec.initial) is None:
            return AwaitedCensus()
        if table.file is not None:
            self.points, initial = read_initial_file(folder / table.file, Ground.of(spec.grid), self.scale)
            return initial
        if table.x is not None and table.u is not None:
            self.points = given_table("initial", {"x": table.x, "u": table.u}, COLUMNS)
            return points_from(self.points)
        if table.density is not None and table.support is not None:
            density = Function.of(self._formula("initial.density", table.density, "x"), "x")
            return Density(density, tuple(self._formula("initial.support", end) for end in table.support))
        blocks = enumerate(table.blocks or ())
        return Blocks(tuple(tuple(self._formula(f"initial.blocks[{i}]", n) for n in block) for i, block in blocks))


def _require_fitting_flux(model: Model, spec: StudyFile) -> None:
    instead = 'Use model.attraction: the flux "k * v * (C0 - v)" is the same as the attraction "k".'
    if model.growth and any(TOTAL_MASS in constant.names for constant in model.flux.constants):
        raise GpuaggError(f"model.flux cannot use {TOTAL_MASS} with model.growth, which changes the mass. {instead}")
    if spec.grid.boundary == "periodic" and not model.flux.is_linear:
        raise GpuaggError(
            f"on a ring, model.flux must be linear: v is the mass to the left, and a ring has no left. {instead}"
        )


def require_free_of_output(spec: StudyFile, swept: Collection[str]) -> None:
    """Refuse a swept parameter that has the name of a variable which only this study's keys add to the store."""
    added_by = dict.fromkeys(of_accuracy(spec.solver.scheme) if spec.solver.tolerance else (), "solver.tolerance")
    if spec.output:
        added_by |= dict.fromkeys(spec.output.variables, "output.variables")
        added_by |= {name: f"output.integrals.{name}" for name in spec.output.integrals or ()}
    for name in swept:
        if name in added_by:
            raise GpuaggError(
                f"with {added_by[name]}, a swept parameter cannot be named '{name}': the store then has a variable of "
                "that name. Rename it."
            )


def _require_free(name: str) -> None:
    if name in STORE_NAMES:
        raise GpuaggError(f"a parameter cannot be named '{name}': the store has a variable of that name. Rename it.")
    if name in KEYWORDS or name == TOTAL_MASS:
        raise GpuaggError(f"a parameter cannot be named '{name}': formulas give that name a meaning. Rename it.")
