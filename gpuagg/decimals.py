"""Numbers as people type them, so that `sel(a0=0.3)` finds what arithmetic would make 0.30000000000000004."""

from fractions import Fraction

import numpy as np

from gpuagg.arrays import Floats


def as_typed(number: float) -> Fraction:
    """1/10 for 0.1, and 1/3 for 1 / 3."""
    simple = Fraction(number).limit_denominator(10**6)
    return simple if float(simple) == number else Fraction(repr(float(number)))


def progression(first: Fraction, step: Fraction, count: int) -> Floats:
    """The floats that are nearest to first, first + step, and so on."""
    denominator = first.denominator * step.denominator
    start, stride = int(first * denominator), int(step * denominator)
    return np.fromiter(((start + i * stride) / denominator for i in range(count)), float, count)


def round_off_removed(values: Floats, share: float) -> Floats:
    """2.0 for 2.0000000000000004: each value in 12 digits, if that changes it by no more than this share."""
    distinct, copy_of = np.unique(values, return_inverse=True)
    short = np.array([float(f"{value:.12g}") for value in distinct])[copy_of]
    return np.where(np.abs(short - values) <= share * np.abs(values), short, values)
