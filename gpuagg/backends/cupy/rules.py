"""Print `schemes/lagrangian/rules.py` as CUDA functions, by running it on expressions in place of numbers."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache, partialmethod
from typing import cast

from gpuagg.schemes.lagrangian import rules
from gpuagg.schemes.lagrangian.fields import CELL, GIVEN, MEMBER, Arithmetic, Real

_FLAGS = ("going", "final")


class _Expression:
    def __init__(self, body: "_Body", name: str) -> None:
        self._body, self._name = body, name

    def __repr__(self) -> str:
        return self._name

    def _with(self, form: str, other: object) -> "_Expression":
        return self._body.define(form.format(repr(self), repr(other)))

    def __abs__(self) -> "_Expression":
        return self._body.define(f"fabs({self})")

    __add__, __radd__ = partialmethod(_with, "{0} + {1}"), partialmethod(_with, "{1} + {0}")
    __mul__, __rmul__ = partialmethod(_with, "{0} * {1}"), partialmethod(_with, "{1} * {0}")
    __sub__, __truediv__ = partialmethod(_with, "{0} - {1}"), partialmethod(_with, "{0} / {1}")
    __lt__, __le__ = partialmethod(_with, "{0} < {1}"), partialmethod(_with, "{0} <= {1}")
    __gt__, __ge__ = partialmethod(_with, "{0} > {1}"), partialmethod(_with, "{0} >= {1}")
    __and__, __or__ = partialmethod(_with, "{0} && {1}"), partialmethod(_with, "{0} || {1}")


class _Struct:
    """An argument, whose fields are read when they are used."""

    def __init__(self, body: "_Body", name: str) -> None:
        self._body, self._name = body, name

    def __getattr__(self, field: str) -> Real:
        return self._body.real(f"{self._name}.{field}")


class _Body:
    """One function's statements. It is the `Arithmetic` of its expressions."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.ops, self.cell, self.member = cast(Arithmetic, self), _Struct(self, "cell"), _Struct(self, "member")
        self.step = cast(rules.Step, _Struct(self, "step"))
        self.law = rules.Law(self.ops, self.diffusion)

    def define(self, text: str) -> _Expression:
        self.lines.append(f"const auto t{len(self.lines)} = {text};")
        return _Expression(self, f"t{len(self.lines) - 1}")

    def real(self, text: str) -> Real:
        return cast(Real, self.define(text))

    def where(self, condition: object, a: object, b: object) -> Real:
        return self.real(f"{condition!r} ? {a!r} : {b!r}")

    def minimum(self, a: object, b: object) -> Real:
        return self.real(f"lesser({a!r}, {b!r})")

    def maximum(self, a: object, b: object) -> Real:
        return self.real(f"greater({a!r}, {b!r})")

    def diffusion(self, u: Real) -> tuple[Real, Real]:
        return self.real(f"diffusion({u!r}, member.constants)"), self.real(f"slope({u!r}, member.constants)")

    def assign(self, struct: str, changes: Mapping[str, Real]) -> None:
        self.lines += [f"{struct}.{field} = {value!r};" for field, value in changes.items()]

    def give(self, values: Iterable[object]) -> None:
        self.lines.append(f"return {{{', '.join(map(repr, values))}}};")


def _start(body: _Body) -> None:
    body.assign("cell", rules.start(body.law, body.cell, body.member))


def _move(body: _Body) -> None:
    before, p, after = map(body.real, ("before", "p", "after"))
    body.assign("cell", rules.move(body.ops, body.cell, body.member, body.step, (before, p, after)))


def _revise(body: _Body) -> None:
    changes, sums = rules.revise(body.law, body.cell, body.member, body.step, body.real("change"))
    body.assign("cell", changes)
    body.give(sums)


def _decide(body: _Body) -> None:
    changes, accepted = rules.decide(body.ops, body.member, body.step, cast(rules.Sums, _Struct(body, "sums")))
    body.assign("member", changes)
    body.give([accepted])


def _take_given(body: _Body) -> None:
    body.assign("cell", {name: body.real(f"given[{i} * stride]") for i, name in enumerate(GIVEN)})


_FUNCTIONS: dict[str, Callable[[_Body], None]] = {
    "void take_given(Cell& cell, const double* given, size_t stride)": _take_given,
    "void start(Cell& cell, const Member& member)": _start,
    "Step schedule(const Member& member)": lambda body: body.give(rules.schedule(body.ops, body.member)),
    "Row equation(const Cell& cell, const Step& step)": lambda body: body.give(rules.equation(body.cell, body.step)),
    "void move(Cell& cell, const Member& member, const Step& step, double before, double p, double after)": _move,
    "Sums revise(Cell& cell, const Member& member, const Step& step, double change)": _revise,
    "bool decide(Member& member, const Step& step, const Sums& sums)": _decide,
    "void accept(Cell& cell)": lambda body: body.assign("cell", rules.accept(body.cell)),
}


@cache
def printed_rules() -> list[str]:
    """The lines of the structs and the functions.

    They need `diffusion`, `slope` and `DIFFUSION_CONSTANTS` before them.
    """
    structs = {
        "Cell": (*CELL, "from_left"),
        "Member": (*MEMBER, "constants[DIFFUSION_CONSTANTS + 1]"),
        **{kind.__name__: kind._fields for kind in (rules.Step, rules.Row, rules.Sums)},
    }
    lines = [f"constexpr double GOING = {rules.GOING!r};", f"constexpr int GIVEN_FIELDS = {len(GIVEN)};"]
    for name, fields in structs.items():
        lines.append(f"struct {name} {{ {' '.join(f'{_type_of(field)} {field};' for field in fields)} }};")
    for signature, write in _FUNCTIONS.items():
        write(body := _Body())
        lines += [f"INLINE {signature} {{", *(f"    {line}" for line in body.lines), "}"]
    return lines


def _type_of(field: str) -> str:
    return "bool" if field in _FLAGS else "double"
