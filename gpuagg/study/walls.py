"""`grid.boundary`, and where walls and the ends of a ring can be."""

import math

from gpuagg.decimals import as_typed
from gpuagg.errors import did_you_mean
from gpuagg.model.grid import node_slack

FEWEST_CELLS = 3
_BOUNDARIES = ("open", "walls", "periodic")
_NO_FLUX = ("noflux", "zeroflux", "neumann", "reflecting", "reflective", "closed")


def checked_boundary(value: object) -> str | None:
    """The value of `grid.boundary`.

    It is None for the default, so that a study which names it equals one which does not.
    """
    if value is None or (isinstance(value, str) and value in _BOUNDARIES):
        return None if value == "open" else value
    word = "".join(filter(str.isalpha, str(value))).lower()
    hint = ' No mass crosses "walls".' if word in _NO_FLUX else did_you_mean(word, _BOUNDARIES)
    if word.startswith(("ring", "circ", "cycl", "torus", "wrap")):
        hint = ' A ring is "periodic".'
    raise ValueError(f'must be "open", the whole line, "walls" or "periodic", not {value!r:.60}.{hint}')


def require_ends_on_nodes(boundary: str, domain: list[float] | None, dx: float) -> None:
    ends = "walls" if boundary == "walls" else "ends of a ring"
    if domain is None:
        raise ValueError(f'boundary = "{boundary}" needs the places of the {ends}: give grid.domain = [left, right]')
    low, high = (end / dx for end in domain)
    if not math.isfinite(high - low) or high - low < FEWEST_CELLS - 0.5:
        raise ValueError(f"there must be {FEWEST_CELLS} cells or more between the {ends}. Change grid.dx")
    slack = node_slack(low, high)
    if max(abs(low - round(low)), abs(high - round(high))) > slack:
        nodes = f"[{math.floor(low + slack) * dx:.12g}, {math.ceil(high - slack) * dx:.12g}]"
        fitting = fitting_dx(domain, dx)
        other = f", or grid.dx = {fitting!r}" if fitting > dx / 4 else ", or a grid.dx that divides both ends"
        raise ValueError(
            f"{ends} stand on nodes, which are the multiples of grid.dx = {dx:g}, and the ends of grid.domain = "
            f"[{domain[0]:.12g}, {domain[1]:.12g}] are not. Use grid.domain = {nodes}{other}"
        )


def fitting_dx(domain: list[float], dx: float) -> float:
    """The width of a cell that is nearest to `dx`, of those that put a node on both ends."""
    if 0 in domain or domain[0] == -domain[1]:
        end = max(map(abs, domain))
        return float(as_typed(end) / max(round(end / dx), 1))
    left, right = (as_typed(float(f"{end:.15g}")) for end in domain)
    denominator = left.denominator * right.denominator
    widest = math.gcd(int(left * denominator), int(right * denominator))
    return widest / (denominator * max(round(widest / denominator / dx), 1))
