"""Text to a `Formula`, by a grammar of our own: nothing that a user writes is ever run as code.

comparison = sum (("<" | "<=" | ">" | ">=" | "==" | "!=") sum)*
sum        = product (("+" | "-") product)*
product    = signed (("*" | "/") signed)*
signed     = ("+" | "-") signed | atom ("^" signed)?
atom       = number | name | function "(" comparison ("," comparison)* ")" | "(" comparison ")"
"""

import math
import re
from collections.abc import Collection
from functools import reduce

from gpuagg import limits
from gpuagg.errors import GpuaggError
from gpuagg.model.operations import ABBREVIATIONS, FUNCTIONS
from gpuagg.model.spelling import hint_for_function, respelled
from gpuagg.model.tree import Builder, Formula

NAME = re.compile(r"[^\W\d]\w*")
CALLABLE = (*FUNCTIONS, *ABBREVIATIONS)

# Any other function is one only before a bracket, and its name is free for a parameter.
KEYWORDS = frozenset({"pi", "min", "max", "abs", "sqrt", "exp", "log", "sin", "cos", "tanh", "where"})

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|[<>=!]=|\S")
_RELATIONS = ("<", "<=", ">", ">=", "==", "!=")
_SYMBOLS = {*_RELATIONS, *"+-*/^(),"}
_END = ""

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "π": " pi ", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def parse(text: str, known: Collection[str] = ()) -> Formula:
    """The formula that `text` spells, or a `GpuaggError` that says what is wrong with it.

    `known` are names that have values. They serve only for hints.
    """
    try:
        if len(text) > limits.FORMULA_LENGTH:
            raise _Fault(f"it has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}.")
        return _Parser(text, known).formula()
    except _Fault as fault:
        problem = str(fault)
    if len(text) <= limits.FORMULA_LENGTH and (meant := respelled(text, CALLABLE, known)) != text:
        try:
            _Parser(meant, known).formula()
            problem = f"that is another language's spelling. Write {meant!r}."
        except _Fault as fault:
            problem = f"taken as {_shown(meant)}, {fault}"
    raise GpuaggError(f"cannot read {_shown(text)}: {problem}")


class _Fault(Exception):
    """What is wrong with a formula, as a clause."""


def _shown(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


class _Parser:
    def __init__(self, text: str, known: Collection[str]) -> None:
        plain = _SUPERSCRIPT.sub(lambda match: f"^({match[0].translate(_LOWERED)})", text)
        self.tokens = [*_TOKEN.findall(plain.replace("**", "^").translate(_TYPOGRAPHY)), _END]
        self.known = known
        self.at = 0
        self.depth = 0
        self.tree = Builder()

    def formula(self) -> Formula:
        root = self.comparison()
        self.expect(_END)
        if not all(math.isfinite(node.number) for node in self.tree.nodes):
            raise _Fault("a number in it is too large or undefined.")
        return self.tree.formula(root)

    def accept(self, *choices: str) -> str | None:
        if self.tokens[self.at] not in choices:
            return None
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, wanted: str) -> None:
        if self.accept(wanted) is not None:
            return
        before, token = self.tokens[self.at - 1 : self.at + 1]
        if token == _END:
            raise _Fault(f"a '{wanted}' is missing at the end.")
        if token == "(" or NAME.fullmatch(token) or _NUMBER.fullmatch(token):
            raise _Fault(f"an operator is missing before '{token}'.{self.hint_for_gap(before, token)}")
        raise self.unexpected()

    def hint_for_gap(self, before: str, token: str) -> str:
        """A hint for two tokens without an operator. A product is proposed only where nothing else can be meant."""
        for name in (node.name for node in self.tree.nodes):
            if name in CALLABLE and name not in self.known:
                return f" '{name}' is a function; write {name}(...)."
        if token in ("if", "else", "and", "or"):
            return " Write cases as where(condition, a, b)."
        is_factor = token in ("(", "pi", *CALLABLE) or token in self.known
        if is_factor and (before == ")" or before == "pi" or before in self.known or _NUMBER.fullmatch(before)):
            return f" Did you mean '{before}*{token}'?"
        return ""

    def unexpected(self) -> _Fault:
        token = self.tokens[self.at]
        if token == _END:
            return _Fault("it ends where a number or a name should follow.")
        if token in _SYMBOLS:
            return _Fault(f"'{token}' is out of place.")
        return _Fault(f"{token!r} has no meaning in a formula.")

    def comparison(self) -> int:
        left = self.sum()
        tests = []
        while relation := self.accept(*_RELATIONS):
            right = self.sum()
            tests.append(self.relate(relation, left, right))
            left = right
        return self.fold("*", tests) if tests else left

    def relate(self, relation: str, left: int, right: int) -> int:
        if relation == "!=":
            return self.tree.apply("-", self.tree.number(1.0), self.tree.apply("==", left, right))
        if relation.startswith(">"):
            return self.tree.apply(relation.replace(">", "<"), right, left)
        return self.tree.apply(relation, left, right)

    def fold(self, kind: str, args: list[int]) -> int:
        return reduce(lambda a, b: self.tree.apply(kind, a, b), args)

    def sum(self) -> int:
        result = self.product()
        while symbol := self.accept("+", "-"):
            result = self.tree.apply(symbol, result, self.product())
        return result

    def product(self) -> int:
        result = self.signed()
        while symbol := self.accept("*", "/"):
            result = self.tree.apply(symbol, result, self.signed())
        return result

    def signed(self) -> int:
        if self.depth > limits.FORMULA_NESTING:
            raise _Fault(f"it is nested more than {limits.FORMULA_NESTING} deep.")
        self.depth += 1
        if sign := self.accept("+", "-"):
            result = self.signed() if sign == "+" else self.tree.apply("negate", self.signed())
        else:
            result = self.atom()
            if self.accept("^"):
                result = self.tree.apply("^", result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> int:
        if self.accept("("):
            result = self.comparison()
            self.expect(")")
            return result
        token = self.tokens[self.at]
        if _NUMBER.fullmatch(token):
            self.at += 1
            return self.tree.number(float(token))
        if not NAME.fullmatch(token):
            raise self.unexpected()
        self.at += 1
        if token == "pi":
            return self.tree.number(math.pi)
        if self.accept("("):
            return self.call(token)
        if token in KEYWORDS:
            raise _Fault(f"'{token}' is a function; write {token}(...).")
        return self.tree.name(token)

    def call(self, name: str) -> int:
        if name not in CALLABLE:
            hint = hint_for_function(name, CALLABLE, self.known)
            raise _Fault(f"'{name}' is not one of the functions {', '.join(sorted(CALLABLE))}.{hint}")
        args = [self.comparison()]
        while self.accept(","):
            args.append(self.comparison())
        self.expect(")")
        if name in ("min", "max") and len(args) > 2:
            return self.fold(name, args)
        meaning = parse(ABBREVIATIONS[name]) if name in ABBREVIATIONS else None
        if len(args) != (arity := len(meaning.names) if meaning else FUNCTIONS[name].arity):
            raise _Fault(f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(args)}.")
        if meaning is None:
            return self.tree.apply(name, *args)
        placed: list[int] = []
        for node in meaning.nodes:
            placed.append(args["ab".index(node.name)] if node.name else self.tree.copy(node, placed))
        return placed[-1]
