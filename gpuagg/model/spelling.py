"""Our spelling of what other languages write otherwise. Nothing here is a guess: each hint is the same mathematics."""

import re
from collections.abc import Collection

_SAME = {
    **dict.fromkeys(("arctan", "arctg", "datan"), "atan"),
    **dict.fromkeys(("sgn", "signum"), "sign"),
    **dict.fromkeys(("maximum", "fmax", "pmax", "dmax1", "amax1"), "max"),
    **dict.fromkeys(("minimum", "fmin", "pmin", "dmin1", "amin1"), "min"),
    **dict.fromkeys(("fabs", "dabs", "absolute"), "abs"),
    **dict.fromkeys(("ifelse", "if"), "where"),
    **dict.fromkeys(("dlog", "alog"), "log"),
    **dict.fromkeys(("heavyside", "heavisidetheta"), "heaviside"),
    **{"d" + name: name for name in ("exp", "sqrt", "sin", "cos", "tan", "tanh", "sinh", "cosh", "erf", "log10")},
    "power": "pow",
}

_IDENTITIES = {
    "erfc": "1 - erf(a)",
    "log2": "log(a) / log(2)",
    "log1p": "log(1 + a)",
    "expm1": "exp(a) - 1",
    "exp2": "2^a",
    "square": "a^2",
    "sec": "1 / cos(a)",
    "csc": "1 / sin(a)",
    "cot": "cos(a) / sin(a)",
    "sech": "1 / cosh(a)",
    "coth": "1 / tanh(a)",
    **dict.fromkeys(("asin", "arcsin"), "2 * atan(a / (1 + sqrt(1 - a^2)))"),
    **dict.fromkeys(("asinh", "arcsinh"), "log(a + sqrt(1 + a^2))"),
    **dict.fromkeys(("atanh", "arctanh"), "log((1 + a) / (1 - a)) / 2"),
}

_MODULE = re.compile(r"\b(?:(?:np|numpy|math|Math|scipy|special|sp|sympy|jnp|cp|cupy|torch)\.)+(?=[^\W\d])|\bstd::")
_ELEMENTWISE = re.compile(r"\.(?=[*/^])")
_FORTRAN_NUMBER = re.compile(r"(?<![\w.])([0-9]+\.?[0-9]*|\.[0-9]+)([dD])(?=[-+]?[0-9]+(?![\w.]))")
_CALL = re.compile(r"[^\W\d]\w*(?=\s*\()")
_BEFORE_SQUARE_BRACKET = re.compile(r"(\b\w+|[\])])\s*\[")
_BRACKETS = str.maketrans("[]{}", "()()")


def respelled(text: str, functions: Collection[str], known: Collection[str]) -> str:
    """`text` without the habits of NumPy, MATLAB, R and Fortran. `known` are the names that have values."""

    def function(match: re.Match[str]) -> str:
        name = match[0].lower()
        # A spreadsheet's LOG has the base 10.
        if match[0] in known or match[0] == "LOG":
            return match[0]
        return name if name in functions else _SAME.get(name, match[0])

    def exponent(match: re.Match[str]) -> str:
        # With a parameter d, 2d-3 may be a product.
        return match[0] if match[2] in known and "." not in match[1] else match[1] + "e"

    text = _MODULE.sub("", text).replace("~=", "!=")
    # After anything but a function, a square bracket may be an index.
    if all(name.lower() in functions for name in _BEFORE_SQUARE_BRACKET.findall(text)):
        text = text.translate(_BRACKETS)
    return _CALL.sub(function, _FORTRAN_NUMBER.sub(exponent, _ELEMENTWISE.sub("", text)))


def hint_for_function(name: str, functions: Collection[str], known: Collection[str]) -> str:
    """A hint for a name that stands before a bracket but is no function, or nothing."""
    if name in known:
        return f" For a product, write '{name}*(...)'."
    if name.lower() in _IDENTITIES:
        return f" For {name}(a), write {_IDENTITIES[name.lower()]}."
    if name == "LOG":
        return " log is the natural logarithm, and log10 has the base 10."
    jumbled = [function for function in functions if sorted(function) == sorted(name)]
    return f" Did you mean '{jumbled[0]}'?" if jumbled else ""
