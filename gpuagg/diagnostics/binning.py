"""Find where evenly spaced levels lie among rising values. This is compiled."""

from gpuagg.loops import Floats1, Integers1, each_cell, running_max, threads_share_cells


def count_up_to_bins(values: Floats1, scale: float, offset: float, counts: Integers1) -> None:
    """Set counts[j] to the number of rising `values` in the bins up to j. A value's bin is int(value * scale + offset).

    The first and the last bin take the values beyond them.
    """
    last = float(len(counts) - 1)
    if threads_share_cells():
        # Each thread bisects for a bin of its own.
        for j in each_cell(0, len(counts)):
            low, high = 0, len(values)
            while low < high:
                middle = (low + high) // 2
                if _bin(values[middle], scale, offset, last) <= j:
                    low = middle + 1
                else:
                    high = middle
            counts[j] = low
    else:
        # One thread is quicker to note each value at its bin, where no branch depends on the data.
        counts[:] = 0
        for i in range(len(values)):
            counts[_bin(values[i], scale, offset, last)] = i + 1
        running_max(counts, counts)


def _bin(value: float, scale: float, offset: float, last: float) -> int:
    return int(min(last, max(0.0, value * scale + offset)))
