"""The words that compiled loops add to Python. Each is defined here by what it does when Python itself runs the loop.

`compiler/__init__.py` describes the language.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np

from gpuagg.arrays import Floats, Integers

# A loop's arguments name their type and their dimensions. "real" is the precision that the loop is compiled for.
Floats1 = Annotated[Floats, "float64", 1]
Floats2 = Annotated[Floats, "float64", 2]
Floats3 = Annotated[Floats, "float64", 3]
Floats4 = Annotated[Floats, "float64", 4]
Reals1 = Annotated[Floats, "real", 1]
Reals2 = Annotated[Floats, "real", 2]
Reals3 = Annotated[Floats, "real", 3]
Integers1 = Annotated[Integers, "int64", 1]
Integers2 = Annotated[Integers, "int64", 2]


@dataclass(frozen=True)
class Specialised:
    """A loop whose last arguments are these `constants`, such as formulas, which become a part of its code."""

    function: Callable[..., None]
    constants: tuple[object, ...]

    @classmethod
    def of(cls, loop: Callable[..., None]) -> "Specialised":
        """The loop itself if it is specialised, or else the loop without constants."""
        return loop if isinstance(loop, Specialised) else cls(loop, ())

    def __call__(self, *arguments: object) -> None:
        self.function(*arguments, *self.constants)


def each_cell(first: int, stop: int) -> range:
    """The cells from `first`, but at least 0, up to `stop`, for a loop that may take them in any order or all at once.

    The loop becomes vector code on a CPU, and is shared by the threads of a block on a GPU. So its body

    - writes to an array only at the cell j, or at j plus a constant, and reads no other place of that array;
    - changes a variable from before the loop only by `+=`, `-=`, `x = max(x, ...)` or `x = min(x, ...)`.

    A compiled sum takes its terms in another order, so it differs from Python's by round-off.
    """
    return range(max(first, 0), stop)


def threads_share_cells() -> bool:
    """Whether many threads take a loop over cells, as on a GPU. It is a constant of the compiled code."""
    return False


def running_sum(terms: Floats | Integers, sums: Floats | Integers) -> None:
    """Set  sums[j] = terms[0] + ... + terms[j].  The two arrays have the same length and type, and may be the same.

    On every device, a term of 0 leaves the sum as it is, and a positive term never lowers it.
    """
    np.cumsum(terms, out=sums)


def running_max(terms: Floats | Integers, maxima: Floats | Integers) -> None:
    """Set  maxima[j] = the largest of terms[0], ..., terms[j],  or NaN if one of these is NaN."""
    np.maximum.accumulate(terms, out=maxima)


def call_address(address: int, data: Floats, number: int, constants: Floats) -> float:
    """Call the CPU's machine code  real function(real *data, int64 number, real *constants),  which is at `address`."""
    real = np.ctypeslib.as_ctypes_type(data.dtype)
    signature = ctypes.CFUNCTYPE(real, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
    result = signature(int(address))(data.ctypes.data, number, constants.ctypes.data)
    return cast(float, data.dtype.type(result))
