"""`gpuagg.steady_groups`."""

from collections.abc import Mapping

import numpy as np

from gpuagg.analysis.steady import SteadyGroup, find_groups, find_groups_between_walls
from gpuagg.errors import GpuaggError
from gpuagg.schemes.checks import check_diffusion, check_flux
from gpuagg.status import Refusal
from gpuagg.store.dataset import curves_of
from gpuagg.study.checked import check_study


def steady_groups(
    flux: str, diffusion: str, mass: float, parameters: Mapping[str, float] | None = None
) -> list[SteadyGroup]:
    """The exact profiles that keep their shape, at rest or travelling, from left to right.

    `flux` and `diffusion` are formulas as in a study. Mass that is in none of the groups spreads out for ever.

    Raises:
        NoSteadyState: If there is no such group, with the reason.
    """
    if isinstance(mass, bool) or not isinstance(mass, int | float | np.number) or not 0 < mass < np.inf:
        raise GpuaggError(f"the mass must be a positive number, not {mass!r}.")
    return groups_of(flux, diffusion, mass, parameters, None)


def groups_of(
    flux: str, diffusion: str, mass: float, parameters: Mapping[str, float] | None, between_walls: float | None
) -> list[SteadyGroup]:
    """The steady groups on the whole line, or between walls that are so far apart."""
    source = {"model": {"flux": flux, "diffusion": diffusion}, "parameters": parameters or {}}
    rest = {"initial": {"blocks": [[0, 1, mass]]}, "grid": {"dx": 1}, "time": {"end": 1}}
    total = np.array([float(mass)])
    phi, a = curves_of(check_study(source | rest).to_dict(), {}, total)
    try:
        with np.errstate(all="ignore"):
            # A is only known to matter once the peak is, but one that falls from the start has no peak.
            check_diffusion(a, np.array([1e-6]))
            pieces = check_flux(phi, total)
            if between_walls:
                groups = find_groups_between_walls(phi, a, pieces, between_walls)
            else:
                groups = find_groups(phi, a, pieces)
            check_diffusion(a, np.array([max(group.peak for group in groups)]))
    except Refusal as refusal:
        raise GpuaggError(str(refusal)) from None
    return groups
