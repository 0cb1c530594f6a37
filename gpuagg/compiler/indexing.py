"""Python's indices and slices of contiguous arrays."""

from collections.abc import Sequence

from gpuagg.compiler.arithmetic import Arithmetic, never_negative
from gpuagg.compiler.target import INT, Array, Number, Refused, Value, describe, is_whole, type_of
from gpuagg.compiler.writer import Writer


class Indexing:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._arithmetic = Arithmetic(writer)

    def part(self, array: Array, indices: Sequence[Number]) -> Array:
        """`array[i, j, ...]`. A single number is an array without dimensions."""
        if len(indices) > len(array.shape):
            raise Refused(f"{len(indices)} indices are too many for an array of {len(array.shape)} dimensions")
        for index in indices:
            position = self._from_the_start(index, array.shape[0])
            self._require_within(position, array.shape[0])
            array = Array(self._address_of_row(array, position), array.shape[1:], (*array.route, index))
        return array

    def slice(self, array: Array, start: Number | None, stop: Number | None) -> Array:
        """`array[start:stop]`. As in Python, ends beyond the array are moved to it."""
        arithmetic, length = self._arithmetic, array.shape[0]
        first = 0 if start is None else self._clipped(start, length)
        end = length if stop is None else self._clipped(stop, length)
        count = arithmetic.maximum(arithmetic.operate("-", end, first), 0)
        shape = self._writer.as_type(INT, count), *array.shape[1:]
        return Array(self._address_of_row(array, first), shape, (*array.route, object()))

    def store(self, element: Array, number: Number) -> None:
        """Assign to an array without dimensions."""
        address = element.address
        if address.type == INT and not is_whole(number):
            raise Refused("a float cannot go into an array of ints. Use int() or round()")
        self._writer.target.store(address, self._writer.as_type(address.type, number))

    def _from_the_start(self, index: Number, length: Value) -> Number:
        """A negative index counts from the end."""
        if type_of(index) != INT:
            raise Refused(f"an index must be an int, not {describe(index)}")
        if never_negative(index):
            return index
        arithmetic = self._arithmetic
        return arithmetic.select(arithmetic.operate("<", index, 0), arithmetic.operate("+", index, length), index)

    def _clipped(self, end: Number, length: Value) -> Number:
        return self._arithmetic.minimum(self._arithmetic.maximum(self._from_the_start(end, length), 0), length)

    def _require_within(self, position: Number, length: Value) -> None:
        def is_within() -> Number:
            operate = self._arithmetic.operate
            return operate("&", operate(">=", position, 0), operate("<", position, length))

        self._writer.require(is_within, IndexError, "index out of range")

    def _address_of_row(self, array: Array, row: Number) -> Value:
        count = self._writer.as_type(INT, row)
        for length in array.shape[1:]:
            count = self._writer.target.operate("*", count, length)
        return self._writer.target.offset(array.address, count)
