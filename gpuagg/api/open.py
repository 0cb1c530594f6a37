"""`gpuagg.open`."""

import xarray as xr

from gpuagg.store import arranging
from gpuagg.store.location import Location
from gpuagg.store.reader import open_lazily


def open(store: Location | xr.Dataset, by_parameters: bool = False) -> xr.Dataset:
    """Open a store, finished or still being written. The data is read, and `v` worked out, only when it is used.

    With `by_parameters`, a grid sweep has one dimension for each parameter in place of `member`, as in
    `.sel(uc=10, a0=0.1)`. That works on a result in memory too. Members whose files are missing are given as pending,
    with a warning.
    """
    result = arranging.by_member(store) if isinstance(store, xr.Dataset) else open_lazily(store)
    return arranging.by_parameters(result) if by_parameters else result
