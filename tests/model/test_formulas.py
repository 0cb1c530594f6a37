import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gpuagg import GpuaggError
from gpuagg.model.curves import Spans
from gpuagg.model.parser import parse
from tests.support.studies import curves


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * v - 4 / 8", 6.5),
        ("-v^2", -9),
        ("2^v^2", 512),
        ("2**-1 * v", 1.5),
        ("v - 1 - 1", 1),
        ("18 / v / 2", 3),
        ("v^-2", 1 / 9),
        ("v^0", 1),
        ("(-v)^7", -2187),
        ("v^(1/2)", math.sqrt(3)),
        ("1.5e1 + .5 + 2.", 17.5),
        ("min(v, 5, 2) + max(v, 1)", 5),
        ("abs(-v) + sqrt(v + 1) + exp(0 * v) + log(v)", 6 + math.log(3)),
        ("sin(pi * v / 6) + cos(pi * v) + tanh(v)", math.tanh(3)),
        ("(v > 3) + 2 * (v >= 3) + 4 * (v < 3) + 8 * (v <= 3) + 16 * (v == 3) + 32 * (v != 3)", 26),
        ("1 < v < 2", 0),
        ("where(2 < v < 4, 7, log(-v))", 7),
        ("−(1 − v)² × π", -4 * math.pi),
        ("v⁻¹ · 6", 2),
        ("v\n + 1", 4),
        ("tan(v) + atan(v)", math.tan(3) + math.atan(3)),
        ("cosh(v) + 2 * sinh(v) + erf(v / 4)", math.cosh(3) + 2 * math.sinh(3) + math.erf(0.75)),
        ("log10(1000 * v) + ln(v) + pow(v, 2)", math.log10(3000) + math.log(3) + 9),
        ("sign(v) + 2 * sign(v - 3) + 4 * sign(-v)", -3),
        ("heaviside(v) + 2 * heaviside(v - 3) + 4 * heaviside(-v)", 2),
    ],
)
def test_a_formula_means_what_it_does_on_paper(text, expected):
    assert parse(text).evaluate({"v": np.float64(3)}) == pytest.approx(expected, rel=1e-15, abs=1e-15)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("__import__('os').getcwd()", "'__import__' is not one of the functions"),
        ("v.real", "'.' has no meaning"),
        ("[v][0]", "'[' has no meaning"),
        ("v; v", "';' has no meaning"),
        ("v if v else 1", "operator is missing"),
        ("2v", "Did you mean '2*v'?"),
        ("k(1 - v)", "write 'k*(...)'"),
        ("sqtr(v)", "Did you mean 'sqrt'?"),
        ("np.exp(v)", "Write 'exp(v)'"),
        ("np.maximum(v - 1, 0) * math.pi", "Write 'max(v - 1, 0) * pi'"),
        ("k .* v.^2", "Write 'k * v^2'"),
        ("1.0d-3 * v", "Write '1.0e-3 * v'"),
        ("2D0 * dsqrt(v)", "Write '2e0 * sqrt(v)'"),
        ("Exp[-v]", "Write 'exp(-v)'"),
        ("arctan(v)", "Write 'atan(v)'"),
        ("erfc(v)", "write 1 - erf(a)"),
        ("np.sinc(v)", "'sinc' is not one of the functions"),
        ("cosh^2(v)", "'cosh' is a function"),
        ("erf v", "'erf' is a function"),
        ("pow(v)", "takes 2 arguments, not 1"),
        ("sin", "is a function"),
        ("max(v)", "takes 2 arguments, not 1"),
        ("where(v, 1)", "takes 3 arguments, not 2"),
        ("(v", "')' is missing"),
        ("v)", "')' is out of place"),
        ("v +", "it ends"),
        ("", "it ends"),
        ("9^9^9^9", "too large"),
        ("1 / 0", "undefined"),
        ("(" * 500 + "v" + ")" * 500, "nested more than 100"),
        ("-" * 5000 + "v", "nested more than 100"),
        ("v+" * 6000 + "v", "limit is 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_cause(text, named):
    with pytest.raises(GpuaggError) as refusal:
        parse(text, known=("k", "v"))
    assert named in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    [
        "sinc(v)",
        "acos(v)",
        "H(v - 1)",
        "gamma(v)",
        "sqr(v)",
        "LOG(v)",
        "1 000 * v",
        "(1 - v)2",
        "1.0_dp",
        "2e",
        "v mod 2",
    ],
)
def test_where_the_meaning_is_open_nothing_is_proposed(text):
    with pytest.raises(GpuaggError) as refusal:
        parse(text, known=("v",))
    assert not re.search("Did you mean|[Ww]rite", str(refusal.value))


@pytest.mark.parametrize("name", ["erfc", "log2", "log1p", "expm1", "exp2", "square", "arcsin", "arcsinh", "arctanh"])
def test_a_proposed_identity_holds(name):
    with pytest.raises(GpuaggError) as refusal:
        parse(f"{name}(v)")
    proposed = parse(str(refusal.value).rpartition("write ")[2].removesuffix("."))
    assert proposed.evaluate({"a": np.float64(0.3)}) == pytest.approx((getattr(np, name, None) or math.erfc)(0.3))


def test_a_long_sum_is_differentiated_and_pickled_without_recursion():
    long = pickle.loads(pickle.dumps(curves("+".join(["v"] * 4000))))
    assert long.slope(np.array([[2.0]])) == 4000


PIECES = ["v", "k", "2", "1e3", ".", "pi", "max", "where", "sqrt", "²", "λ", " ", "'", *"+-*/^(),<>=!"]


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_text_gives_a_value_or_our_own_error(text):
    try:
        formula = parse(text)
    except GpuaggError:
        return
    assert formula.evaluate(dict.fromkeys(formula.names, np.float64(0.7))).dtype == np.float64


def _combine(parts):
    unary = {
        "sin({})": np.sin,
        "cos({})": np.cos,
        "tanh({})": np.tanh,
        "tan({})": np.tan,
        "atan({})": np.arctan,
        "sinh({})": np.sinh,
        "cosh({})": np.cosh,
        "erf({})": np.vectorize(math.erf),
        "log10({})": np.log10,
        "exp({})": np.exp,
        "log({})": np.log,
        "sqrt({})": np.sqrt,
        "abs({})": np.abs,
        "-({})": np.negative,
        "({})^3": lambda a: a**3,
        "({})^1.5": lambda a: a**1.5,
        "({})^k": lambda a: a**-2.0,
    }
    binary = {
        "({}) + ({})": np.add,
        "({}) - ({})": np.subtract,
        "({}) * ({})": np.multiply,
        "({}) / ({})": np.divide,
        "({})^({})": np.power,
        "min({}, {})": np.minimum,
        "max({}, {})": np.maximum,
        "where(({0}) < 0.4321, {1}, {0})": lambda a, b: np.where(a < 0.4321, b, a),
    }

    def node(table):
        return lambda text, *args: (text.format(*(a[0] for a in args)), lambda v: table[text](*(a[1](v) for a in args)))

    return st.one_of(
        st.builds(node(unary), st.sampled_from(list(unary)), parts),
        st.builds(node(binary), st.sampled_from(list(binary)), parts, parts),
    )


# Each is a formula's text, with k = -2, and the same function written in NumPy.
LEAVES = [("v", lambda v: v), ("3 * v - 1", lambda v: 3 * v - 1), ("k", lambda v: 0 * v - 2)]
formulas = st.recursive(st.sampled_from(LEAVES), _combine, max_leaves=5)


@settings(max_examples=400)
@given(formulas, st.floats(-2, 2), st.floats(1e-3, 2))
def test_values_slopes_and_bounds_agree_with_numpy(formula, start, width):
    text, function = formula
    v = start + width * np.linspace(0.013, 0.987, 41)
    with np.errstate(all="ignore"):
        expected = function(v)
        coarse, fine = ((function(v + h) - function(v - h)) / (2 * h) for h in (1e-5, 1e-6))
        trusted = (np.abs(coarse - fine) < 1e-6) & (np.abs(expected) < 100)
    assume(trusted.any())
    ours = curves(text, k=-2)
    assert ours.value(v[None])[0][trusted] == pytest.approx(expected[trusted], rel=1e-9, abs=1e-9)
    spans = Spans(np.array([0]), np.array([start]), np.array([start + width]))
    if not ours.rough(spans)[0]:
        assert np.isfinite(expected).all()
        slope = ours.slope(v[None])[0]
        assert slope[trusted] == pytest.approx(fine[trusted], rel=1e-4, abs=1e-4)
        low, high = ours.slope_bounds(spans)
        slack = 1e-9 * (1 + np.abs(slope))
        assert ((slope >= low - slack) & (slope <= high + slack)).all()
