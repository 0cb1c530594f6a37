"""Seeded random programs in the language of compiled loops, and three ways to run a program."""

import importlib.util
import random
import sys
from pathlib import Path

import numpy as np

from gpuagg.compiler.arguments import flattened
from gpuagg.compiler.cuda.loops import KERNEL_NAME, SHARED_BYTES_A_THREAD, loop_source

CELLS = 77

HEADER = """
import math
from typing import NamedTuple

from gpuagg.loops import *


class Pair(NamedTuple):
    whole: int
    real: float

    @property
    def product(self):
        return self.whole * self.real

    def scaled(self, factor=2):
        return Pair(self.whole * factor, real=self.real / 2)
"""

SIGNATURE = "(worker: int, n: int, u: Floats1, w: Floats1, k: Integers1, table: Floats2, r: Reals1, out: Floats1)"


def arguments(seed, precision="float64"):
    """Multiples of 1/8, so that a sum over the cells is exact in any order."""
    rng = np.random.default_rng(seed)
    u, w, r = rng.integers(-40, 40, (3, CELLS)) / 8
    table = rng.integers(-40, 40, (3, 5)) / 8
    return [int(rng.integers(-4, 5)), u, w, rng.integers(-9, 10, CELLS), table, r.astype(precision), np.zeros(12)]


def imported(text, path):
    path.write_text(text, encoding="utf-8")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def on_host_as_cuda(loop, precision="float64", threads=64, sanitizer=None):
    """The loop's CUDA source, compiled by g++ and run by the stand-in for a GPU, with one block."""
    if "cuda_host" not in sys.modules:
        spec = importlib.util.spec_from_file_location(
            "cuda_host", Path(__file__).parents[1] / "backends/cupy/standin/cupy/_host.py"
        )
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])
    host, source = sys.modules["cuda_host"], loop_source(loop, precision)

    def run(_worker, *given):
        values = [
            value if isinstance(value, np.ndarray) else np.dtype(kind).type(value)
            for value, kind in zip(flattened(given), source.types, strict=True)
        ]
        launch = source.text, KERNEL_NAME, 1, threads, threads * SHARED_BYTES_A_THREAD, values
        host.launch_sanitized(sanitizer, *launch) if sanitizer else host.launch(*launch)

    return run


class Program:
    """Writes functions whose ints stay small and whose floats stay finite, so that Python seldom raises."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.ints, self.floats = ["i", "m", "n"], ["a", "b"]
        self.helpers, self.names = [], 0

    def one(self, *forms, **parts):
        """A form, with each {name} or {name2} in it replaced by a new part of that kind."""

        class Parts(dict):
            def __missing__(_, key):
                return parts[key.rstrip("23")]()

        return self.rng.choice(forms).format_map(Parts())

    def expression(self, depth, *forms):
        kinds = {"I": self.whole, "F": self.real, "B": self.truth}
        parts = {name: lambda make=make: make(depth - 1) for name, make in kinds.items()}
        return self.one(*forms, **parts, J=lambda: self.index(depth - 1), N=self.constant)

    def constant(self):
        return str(self.rng.choice([-7, -3, -2, -1, 1, 2, 3, 5]))

    def index(self, depth):
        return self.expression(depth + 1, "{N}", "{I} % 11 - 5", "{I} % -9", "max(min({I}, 20), -20)")

    def whole(self, depth):
        if depth <= 0:
            return self.rng.choice([*self.ints, *self.ints, "0", self.constant()])
        return self.expression(
            depth,
            *("({I} + {I2})", "({I} - {I2})", "({I} * {I2} % 97)", "(-{I})", "abs({I})", "(({I} % 9) ** 3)"),
            *("({I} // {N})", "({I} % {N})", "({I} // ({I2} or 3))", "({I} % ({I2} or -4))", "(len(u[{I}:{I2}]))"),
            *("({I} & {I2})", "({I} | {I2})", "({I} or {I2})", "({I} and {I2})", "({I} if {B} else {I2})"),
            *("min({I}, {I2})", "max({I}, {I2}, {I3})", "k[{J}]", "(int({B}) + {I})", "({B} * {I})"),
            *("int({F})", "round({F})", "math.floor({F})", "math.ceil({F})", "len(k[{I}:])", "table.shape[-1]"),
        )

    def real(self, depth):
        if depth <= 0:
            return self.rng.choice([*self.floats, *self.floats, "0.0", "2.5", "(-0.5)", "0.1"])
        return self.expression(
            depth,
            *("({F} + {F2})", "({F} - {I})", "({F} * {F2})", "(-{F})", "abs({F})", "({I} / ({I2} or 7))"),
            *("({F} / (abs({F2}) + 0.5))", "((round({F}) / 4) ** 2)", "math.sqrt(abs({F}))", "float({I})"),
            *("({F} or {F2})", "({F} and {F2})", "({F} if {B} else {F2})", "min({F}, {F2})", "max({F}, {F2})"),
            *("u[{J}]", "w[3:][{J}]", "u[:-2][{J}]", "table[{I} % 3 - 3, {I2} % 5]", "table[-1][{I} % -5]"),
            *("float(r[{J}] * r[{J2}] / 3 + 0.1)", "Pair({I}, {F}).product", "Pair({I}, {F}).scaled(factor=3)[1]"),
            *(f"{name}({{I}}, {{F}}, u, w, k, table, r).real" for name in self.helpers),
        )

    def truth(self, depth):
        if depth <= 0:
            return self.expression(1, "({I} < {I2})", "({F} >= {F2})")
        return self.expression(
            depth,
            *("({I} == {I2})", "({F} != {I})", "({F} < {F2} <= {F3})", "({I} > {I2} >= {N})", "(not {I})"),
            *("(not ({F} and {I}))", "({B} and {B2})", "({B} or {B2})", "({B} & {B2})", "({B} == {B2})"),
            *("bool({F})", "math.isfinite({F})", "(r[{J}] > 0.1)"),
        )

    def fresh(self):
        self.names += 1
        return f"x{self.names}"

    def block(self, depth, context=()):
        lines = [line for _ in range(self.rng.randint(1, 3)) for line in self.statement(depth, context)]
        return [f"    {line}" for line in lines]

    def statement(self, depth, context):
        simple = [
            *("i = {I} % 50", "m = {I} % -50", "i, m = m, i", "i += {I} % 7", "m //= {N}", "a, b = b, a"),
            *("a = max(min({F}, 30.0), -30.0)", "b = min(abs({F}), 9.5)", "b /= 4", "a -= {B}"),
            *("i, b = Pair({I} % 9, b).scaled()", "pair = pair.scaled(-1)", "m, a = pair"),
        ]
        writing = ["u[{J}] = min(abs({F}), 40.0)", "k[{J}] += {I} % 5", "u[{I}:{I2}] = a", "r[{J}] = b"]
        writing += ["u[1:9] = w[-8:]", "table[{I} % 3][{I2} % -5] -= 1", "i = k[i % 7] = {I} % 30"]
        kind = self.rng.choice(["simple", "simple", "if", "for", "while", "jump", "cells"]) if depth else "simple"
        if kind == "if":
            head = self.expression(2, "if {B}:", "if {I} or {F}:", "if {F} and not {I}:")
            otherwise = ["else:", *self.block(depth - 1, context)] * self.rng.randint(0, 1)
            return [head, *self.block(depth - 1, context), *otherwise]
        if kind == "for":
            name = self.fresh()
            ranges = "range({I} % 5)", "range(3, -1, -1)", "range({I} % 6 - 3, {I2} % -6 + 3, {I3} % 5 - 2 or 2)"
            head = f"for {name} in " + self.expression(2, *ranges, "range(i % 4, m % 5)", "(i, {N})") + ":"
            self.ints.append(name)
            body = self.block(depth - 1, (*context, "loop"))
            self.ints.pop()
            return [head, *body]
        if kind == "while":
            name = self.fresh()
            head = self.expression(2, f"while {name} < 4 and {{B}}:", f"while {name} < 3:")
            return [f"{name} = 0", head, f"    {name} += 1", *self.block(depth - 1, (*context, "loop"))]
        if kind == "jump" and context:
            jumps = ["break", "continue"] * ("loop" in context) + ["return Pair(m, b)"] * ("helper" in context)
            return [self.expression(2, "if {B}:"), f"    {self.rng.choice(jumps)}"]
        if kind == "cells" and "helper" not in context:
            return self.over_cells()
        return [self.expression(3, *simple, *writing * 2 * ("helper" not in context))]

    def over_cells(self):
        j, total, peak, count = (self.fresh() for _ in range(4))
        term = self.expression(2, f"round(u[{j} - 2] * 8) / 8", f"float(k[{j}] * {{N}})", f"float({j} // 3)")
        test = self.expression(1, f"w[{j} + 1] < {{F}}")
        branch = [f"    if {test}:", f"        {count} -= {j} % 3"]
        choice = [f"    {count} -= min({j} % 3, k[{j}]) if {test} else 1", f"    w[{j} + 1] *= 2"]
        return [
            f"{total}, {peak}, {count} = 0.5, a, 0",
            self.expression(2, f"for {j} in each_cell({{I}} % 9 - 3, {CELLS - 1} - {{I2}} % 80):"),
            f"    w[{j} + 1] = {term}",
            *self.rng.choice([branch, [*branch, "        continue"], choice, choice]),
            f"    {total} += w[{j} + 1]",
            f"    {peak} = {self.rng.choice(['max', 'min'])}({peak}, u[{j}])",
            f"out[4], a, i = {total}, {peak}, {count} % 50",
            self.rng.choice(["running_max(u, w)", "running_max(k, k)", "running_sum(k[:6], k2[:6])", "pass"]),
        ]

    def function(self, name):
        """The source of one program, with a helper that only reads."""
        start = ["    i, m, a, b, pair = n, 2, u[0], w[-1], Pair(1, 0.5)"]
        helper = [f"def {name}_helper(n, a, u, w, k, table, r):", start[0].replace("u[0]", "min(abs(a), 9.0)")]
        helper += [*self.block(2, ("helper",)), "    return Pair(i, a)"]
        self.helpers = [f"{name}_helper"]
        body = [line for _ in range(2) for line in self.block(2)]
        end = "    out[0], out[1], out[2], out[3] = i, m, a, b"
        self.helpers = []
        return "\n".join([*helper, f"def {name}(n, u, w, k, k2, table, r, out):", *start, *body, end, ""])


def random_programs(seeds):
    """The source of a module whose `loop` runs the program at the position `worker + which` among the seeds."""
    functions = [Program(seed).function(f"program_{seed}") for seed in seeds]
    lines = [f"def loop{SIGNATURE[:-1]}, k2: Integers1, which: int):"]
    for position, seed in enumerate(seeds):
        lines += [f"    if worker + which == {position}:", f"        program_{seed}(n, u, w, k, k2, table, r, out)"]
    return "\n".join([HEADER, *functions, *lines, ""])
