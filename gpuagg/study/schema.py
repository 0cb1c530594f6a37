"""The keys of a study file, and the values that each may take."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from gpuagg import limits
from gpuagg.errors import GpuaggError, did_you_mean
from gpuagg.study.columns import column, columns_or_file
from gpuagg.study.output import DEFAULT_VARIABLES, check_names_of_integrals, checked_variables
from gpuagg.study.walls import checked_boundary, require_ends_on_nodes

_USUAL_PARTICLES = 800

# The values of a swept parameter: a list, or "linspace" or "geomspace" with [first, last, count].
Axis = list[float] | dict[str, list[float]]

# A value under [fit.columns]: a column's heading, those of several columns, or a heading with one of its labels.
Heading = str | list[str] | dict[str, str]


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ValueError(f"must be a finite number, not {value!r:.60}")
    return float(value)


def _whole(value: object) -> int:
    if not _number(value).is_integer():
        raise ValueError(f"must be a whole number, not {value!r}")
    return value if isinstance(value, int) else int(_number(value))


def _formula(value: object) -> str | float:
    if callable(value) or hasattr(value, "free_symbols"):
        raise ValueError(
            'must be a formula in quotes, such as "k * v * (C0 - v)", not a Python function or object: gpuagg checks '
            "the formula and compiles it for each backend. Give its constants under parameters. For a SymPy "
            'expression, give str(expression); for an initial density f, give initial = {"x": x, "u": f(x)}'
        )
    if isinstance(value, list):
        raise ValueError("must be a formula or a number, not a list. Points of a density go in initial.x and initial.u")
    return value if isinstance(value, str) else _number(value)


def _numbers(value: object) -> list[float]:
    if not isinstance(value, list) or not value:
        raise ValueError(f"must be a list of numbers, not {value!r:.60}")
    return [_number(item) for item in value]


def _range(value: object) -> list[float]:
    ends = _numbers(value)
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise ValueError(f"must be [low, high] with low < high, not {value!r:.60}")
    return ends


def _choice(value: object, kinds: tuple[str, ...], example: str) -> tuple[str, object]:
    if not isinstance(value, dict) or len(value) != 1 or next(iter(value)) not in kinds:
        hint = did_you_mean(str(next(iter(value), "")), kinds) if isinstance(value, dict) else ""
        raise ValueError(f"must be {example}, not {value!r:.60}.{hint}")
    return next(iter(value.items()))


def _axis(value: object) -> Axis:
    if isinstance(value, list):
        return _numbers(value)
    example = "a list of numbers, { linspace = [first, last, count] } or { geomspace = [first, last, count] }"
    if isinstance(value, dict) and "logspace" in value:
        raise ValueError(
            "there is no logspace. geomspace has the same spacing, but takes the ends and not their exponents: "
            "{ geomspace = [0.01, 100, 5] } is NumPy's logspace(-2, 2, 5)"
        )
    kind, given = _choice(value, ("linspace", "geomspace"), example)
    numbers = _numbers(given)
    if len(numbers) != 3 or not numbers[2].is_integer() or numbers[2] < 1:
        raise ValueError(f"{kind} must be [first, last, count] with a whole count of 1 or more, not {given!r:.60}")
    if kind == "geomspace" and not (min(numbers[:2]) > 0 or max(numbers[:2]) < 0):
        raise ValueError("geomspace cannot reach or cross 0")
    return {kind: [*numbers[:2], int(numbers[2])]}


def _distribution(value: object) -> dict[str, list[float]]:
    example = "{ uniform = [low, high] } or { loguniform = [low, high] }"
    kind, given = _choice(value, ("uniform", "loguniform"), example)
    ends = _range(given)
    if kind == "loguniform" and ends[0] <= 0:
        raise ValueError("loguniform needs positive ends")
    return {kind: ends}


def _save(value: object) -> int | list[float]:
    save = sorted(set(_numbers(value))) if isinstance(value, list) else _whole(value)
    if isinstance(save, int) and save < 2:
        raise ValueError("must be a list of times, or a count of at least 2 (time 0 and the end)")
    if (save if isinstance(save, int) else len(save)) > limits.SAVED_TIMES:
        raise ValueError(f"the limit is {limits.SAVED_TIMES:,} saved times")
    return save


def _tolerance(value: object) -> float:
    least, most = limits.TOLERANCES
    if not least <= _number(value) <= most:
        raise ValueError(f"must be from {least:g} to {most:g}, as a share of the mass, not {value!r}")
    return _number(value)


def _integrals(formulas: dict[str, str | float] | None) -> dict[str, str | float] | None:
    """An empty table is left out, so that a study which has one equals one which does not."""
    check_names_of_integrals(formulas or {})
    return formulas or None


def _variables(value: object, earlier: ValidationInfo) -> list[str]:
    return checked_variables(value, earlier.data.get("integrals") or {})


def _sized(size: int, shape: str) -> AfterValidator:
    def check(value: list[object]) -> list[object]:
        if len(value) != size:
            raise ValueError(f"must be {shape}")
        return value

    return AfterValidator(check)


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_whole)]
FormulaText = Annotated[str | float, BeforeValidator(_formula)]
Column = Annotated[np.ndarray, PlainValidator(column), PlainSerializer(lambda values: values.tolist())]
ColumnsOrFile = Annotated[
    dict[str, np.ndarray] | str,
    PlainValidator(columns_or_file),
    PlainSerializer(lambda table: table if isinstance(table, str) else {n: c.tolist() for n, c in table.items()}),
]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object) -> object:
        if callable(data):
            _formula(data)
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                hint = did_you_mean(key, cls.model_fields) or _home_of(key)
                if key == "periodic":
                    hint = ' For a ring, set grid.boundary = "periodic".'
                raise ValueError(f"unknown key '{key}'; the keys here are {', '.join(cls.model_fields)}.{hint}")
        return data

    def _exactly_one(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}; found {' and '.join(given) or 'none'}")


class ModelTable(_Table):
    flux: FormulaText = "0"
    diffusion: FormulaText
    attraction: FormulaText | None = None
    drift: FormulaText | None = None
    growth: FormulaText | None = None


class InitialTable(_Table):
    blocks: (
        Annotated[list[Annotated[list[FormulaText], _sized(3, "[from, to, density]")]], Field(min_length=1)] | None
    ) = None
    density: FormulaText | None = None
    support: Annotated[list[FormulaText], _sized(2, "[from, to]")] | None = None
    file: str | None = None
    x: Column | None = None
    u: Column | None = None
    noise: FormulaText | None = None
    seed: FormulaText | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.x is None) != (self.u is None):
            raise ValueError("x and u go together: the places of the points, and the density at each")
        self._exactly_one("blocks", "density", "file", "x")
        if (self.density is None) != (self.support is None):
            raise ValueError("density and support = [from, to] go together")
        return self


class GridTable(_Table):
    dx: Positive
    domain: Annotated[list[float], BeforeValidator(_range)] | None = None
    boundary: Annotated[Literal["walls", "periodic"] | None, BeforeValidator(checked_boundary)] = None

    @model_validator(mode="after")
    def _ends_on_nodes(self) -> Self:
        if self.boundary:
            require_ends_on_nodes(self.boundary, self.domain, self.dx)
        return self


class TimeTable(_Table):
    end: Positive
    save: Annotated[int | list[float], BeforeValidator(_save)] = 51
    mu: Positive | None = None
    condition: Literal["monotone", "convergence"] = "monotone"

    @model_validator(mode="after")
    def _saved_within_the_run(self) -> Self:
        if isinstance(self.save, list) and not 0 <= self.save[0] <= self.save[-1] <= self.end * (1 + 1e-12):
            raise ValueError(f"the times in save must lie between 0 and end = {self.end:g}")
        return self


class SolverTable(_Table):
    scheme: Literal["eo", "lagrangian", "finite_volume"] = "eo"
    precision: Literal["float64", "float32"] = "float64"
    particles: Annotated[Whole, Field(ge=limits.FEWEST_PARTICLES, le=limits.PARTICLES)] | None = None
    tolerance: Annotated[float, BeforeValidator(_tolerance)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _implied_keys(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        if data.get("tolerance") is not None:
            return {"scheme": "lagrangian"} | data
        lacks_particles = data.get("scheme") == "lagrangian" and data.get("particles") is None
        return data | {"particles": _USUAL_PARTICLES} if lacks_particles else data

    @model_validator(mode="after")
    def _one_accuracy(self) -> Self:
        if self.tolerance is not None and self.particles is not None:
            raise ValueError("give tolerance or particles, not both: a tolerance chooses each member's particles")
        if self.tolerance is not None and self.scheme == "eo":
            raise ValueError(
                'a tolerance needs scheme = "lagrangian", which it implies: the accuracy of scheme = "eo" is set by '
                "grid.dx alone. Leave out the scheme or the tolerance"
            )
        return self


class SampleTable(_Table):
    method: Literal["sobol", "lhs", "random", "saltelli"] = "sobol"
    members: Annotated[Whole, Field(ge=1)] | None = None
    base: Annotated[Whole, Field(ge=2)] | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0
    ranges: Annotated[dict[str, Annotated[Any, PlainValidator(_distribution)]], Field(min_length=1)]

    @property
    def size(self) -> int:
        return self.base * (len(self.ranges) + 2) if self.base else self.members or 0

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.method == "saltelli" and not (self.base and self.members in (None, self.size)):
            raise ValueError('method = "saltelli" takes base in place of members, and makes base * (parameters + 2)')
        if self.method != "saltelli" and self.base:
            raise ValueError(f'base goes with method = "saltelli"; method = "{self.method}" takes members')
        if not self.size:
            raise ValueError("members is missing")
        return self


class SweepTable(_Table):
    grid: Annotated[dict[str, Annotated[Any, PlainValidator(_axis)]], Field(min_length=1)] | None = None
    sample: SampleTable | None = None
    table: ColumnsOrFile | None = None

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        self._exactly_one("grid", "sample", "table")
        return self

    def names(self) -> list[str]:
        """The swept parameters, as far as they stand in the study: a file's headings do not."""
        columns = self.table if isinstance(self.table, dict) else None
        return list(self.grid or columns or (self.sample.ranges if self.sample else ()))


class OutputTable(_Table):
    integrals: Annotated[dict[str, FormulaText] | None, AfterValidator(_integrals)] = None
    variables: Annotated[list[str], BeforeValidator(_variables)] = list(DEFAULT_VARIABLES)
    precision: Literal["float64", "float32"] = "float64"


def _heading(value: object) -> Heading:
    names = value if isinstance(value, list) else [value]
    if names and all(isinstance(name, str) and name for name in names):
        if len(set(names)) < len(names):
            raise ValueError("names a column twice")
        return value if isinstance(value, str) else list(map(str, names))
    if isinstance(value, dict) and len(value) == 1 and all(isinstance(label, str) for label in value.values()):
        return value
    raise ValueError(f'must be a heading in quotes, a list of them, or {{ heading = "label" }}, not {value!r:.60}')


class FitTable(_Table):
    start: Literal["initial", "census"] = "initial"
    noise: Literal["poisson", "negative_binomial"] = "poisson"
    scale: FormulaText | None = None
    columns: dict[str, Annotated[Any, PlainValidator(_heading)]] = {}


def _unless_default(table: OutputTable | None) -> OutputTable | None:
    """The defaults are left out, so that a study which names them equals one which does not."""
    return None if table == OutputTable() else table


def _unless_empty(table: object) -> object:
    return None if isinstance(table, dict) and not table else table


class StudyFile(_Table):
    model: ModelTable
    parameters: dict[str, Number] = {}
    initial: InitialTable | None = None
    grid: GridTable
    time: TimeTable
    solver: SolverTable = SolverTable()
    output: Annotated[OutputTable | None, AfterValidator(_unless_default)] = None
    sweep: Annotated[SweepTable | None, BeforeValidator(_unless_empty)] = None
    fit: Annotated[FitTable | None, BeforeValidator(_unless_empty)] = None

    @model_validator(mode="before")
    @classmethod
    def _implied_scheme(cls, data: object) -> object:
        if not (isinstance(data, dict) and keys_beyond_the_paper(data) and isinstance(data.get("solver", {}), dict)):
            return data
        return data | {"solver": {"scheme": "finite_volume"} | data.get("solver", {})}


def keys_beyond_the_paper(study: Mapping[str, Any]) -> list[str]:
    """The keys of a study, checked or not, that the paper's equation does not have."""
    model, grid = (table if isinstance(table := study.get(name), dict) else {} for name in ("model", "grid"))
    keys = [f"model.{key}" for key in ("attraction", "drift", "growth") if model.get(key) is not None]
    return keys + ['grid.boundary = "periodic"'] * (str(grid.get("boundary")) == "periodic")


def _home_of(key: str) -> str:
    homes = [
        f"[{name}]"
        for name, field in StudyFile.model_fields.items()
        for table in get_args(field.annotation) or (field.annotation,)
        if key in getattr(table, "model_fields", ())
    ]
    return f" '{key}' belongs under {' or '.join(homes)}." if homes else ""


def validate(data: Mapping[str, Any]) -> StudyFile:
    """The study's keys, checked; or a `GpuaggError` with a line for each key at fault."""
    has_start = data.get("initial") is not None or (isinstance(data.get("fit"), dict) and "start" in data["fit"])
    missing = [] if has_start else ["initial is missing."]
    try:
        keys = StudyFile.model_validate(data)
    except ValidationError as error:
        raise GpuaggError("\n".join([*map(_explain, error.errors()[:10]), *missing])) from None
    if keys.initial is None and not (keys.fit and keys.fit.start == "census"):
        raise GpuaggError("initial is missing.")
    return keys


def _explain(problem: Mapping[str, Any]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])[1:] or "study"
    if problem["type"] == "missing":
        return f"{key} is missing."
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] in ("too_short", "model_type", "dict_type"):
        message = "must not be empty" if problem["type"] == "too_short" else "must be a table of keys"
    else:
        message = f"{problem['msg'].replace('Input should', 'must')}, not {problem['input']!r:.60}"
    return f"{key}: {message}{'' if message.endswith(('.', '?')) else '.'}"
