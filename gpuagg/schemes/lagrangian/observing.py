"""The compiled loop that observes snapshots of the widths between particles."""

import math

from gpuagg.diagnostics.groups import BORDER_BLUR, MOST_GROUPS
from gpuagg.diagnostics.integrals import Integrand
from gpuagg.diagnostics.profile import Profile
from gpuagg.diagnostics.recording import Job, Snapshot, record, record_nothing
from gpuagg.diagnostics.request import ABSENT, Fault, position_of
from gpuagg.loops import Floats1, each_cell
from gpuagg.schemes.lagrangian.reconstruction import MARGIN, Cells, cells_in
from gpuagg.schemes.lagrangian.sampling import sample
from gpuagg.schemes.lagrangian.tables import MASS, MASS_BEYOND, Frames

# The solve is exact only to a share of the whole length, so cells may overlap by that.
_OVERLAP = 1e-8

_COLLAPSED = position_of("collapsed")
_BORDER_V, _BORDER_U, _BORDER_PRESSURE = map(position_of, ("border_v", "border_u", "border_pressure"))


def observe_particles(worker: int, job: Job, frames: Frames, integrands: tuple[Integrand, ...]) -> None:
    """Observe this worker's share of the snapshots."""
    for index in range(job.share.first + worker, job.share.stop, job.workers):
        snapshot = job.snapshot(index, worker)
        if not snapshot.is_reached:
            record_nothing(job, snapshot, math.nan)
        elif _have_crossed(snapshot.values, job.window.dx):
            record_nothing(job, snapshot, Fault.BROKEN)
        else:
            _observe(job, snapshot, frames, integrands)


def _observe(job: Job, snapshot: Snapshot, frames: Frames, integrands: tuple[Integrand, ...]) -> None:
    i = snapshot.member
    cells = cells_in(job.scratch.spare[snapshot.worker], frames.cells[frames.unique_index[i], MASS])
    profile = _profile(job, snapshot, frames, cells)
    fault = _fault_at_edges(profile, frames.mass[i])
    if fault != Fault.NONE:
        record_nothing(job, snapshot, fault)
        return
    record(job, snapshot, profile, integrands)
    if job.columns[_COLLAPSED] != ABSENT:
        snapshot.row[job.columns[_COLLAPSED]] = _mass_above(cells, frames.point_density[i]) / frames.mass[i]
    if job.columns[_BORDER_V] != ABSENT:
        _record_gaps(job, snapshot, frames, profile.mass)


def _have_crossed(widths: Floats1, dx: float) -> bool:
    """Whether a cell has a negative width, or one that is not a number."""
    narrowest, length = math.inf, 0.0
    for c in each_cell(0, len(widths)):
        narrowest = min(narrowest, widths[c])
        length += abs(widths[c])
    return not (narrowest > -_OVERLAP * (length + dx) and length < math.inf)


def _profile(job: Job, snapshot: Snapshot, frames: Frames, cells: Cells) -> Profile:
    """Fill in the cells' widths, and sample them on the grid."""
    i, window = snapshot.member, job.window
    share_beyond = frames.cells[frames.unique_index[i], MASS_BEYOND]

    # A spring yields a little, but no cell is taken as narrower than half its least width.
    half_width_per_mass, half_gap = 0.5 / frames.density_bound[i], 0.5 * frames.closed_gap[i]
    first_to_centre = 0.0
    for c in each_cell(0, len(cells.mass)):
        narrowest = cells.mass[c] * half_width_per_mass if cells.mass[c] > 0 else half_gap
        width = max(snapshot.values[c], narrowest)
        cells.width[c + MARGIN] = width
        first_to_centre += width * share_beyond[c]
    centre = frames.centre[i] + frames.speed[i] * snapshot.time - window.first * window.dx

    u, v = job.scratch.u[snapshot.worker], job.scratch.v[snapshot.worker]
    memory, owners = job.scratch.spare[snapshot.worker], job.scratch.owners[snapshot.worker]
    first, stop = sample(cells, centre - first_to_centre, window.dx, v, memory, owners)
    for j in each_cell(0, window.cells):
        u[j] = (v[j + 1] - v[j]) * (1 / window.dx)
    return Profile(u, v, first, stop, window)


def _fault_at_edges(profile: Profile, mass: float) -> int:
    """The check after each step leaves the particles a little slack. What is stored gets none."""
    most = profile.window.edge_share * mass
    if profile.v[1] > most:
        return Fault.AT_LEFT_EDGE
    if profile.stop == profile.window.cells and mass - profile.v[-2] > most:
        return Fault.AT_RIGHT_EDGE
    return Fault.NONE


def _mass_above(cells: Cells, density: float) -> float:
    mass = 0.0
    for c in each_cell(0, len(cells.mass)):
        mass += cells.mass[c] if cells.u[c + MARGIN] > density else 0.0
    return mass


def _record_gaps(job: Job, snapshot: Snapshot, frames: Frames, mass: float) -> None:
    """Add to each border of the groups what `diagnostics/borders.py` takes from the gap there, if there is one."""
    i, widths, row = snapshot.member, snapshot.values, snapshot.row
    masses = frames.cells[frames.unique_index[i], MASS]
    for k in range(MOST_GROUPS + 1):
        level = row[job.columns[_BORDER_V] + k]
        # The gaps at the walls are the first and the last cell.
        if level == 0:
            gap = widths[0] if masses[0] == 0 else math.nan
        elif level == mass:
            gap = widths[-1] if masses[-1] == 0 else math.nan
        else:
            gap, level_of_gap = _widest_gap_near(level, BORDER_BLUR * mass, masses, widths)
            if gap < job.window.dx:
                row[job.columns[_BORDER_V] + k] = level_of_gap
                row[job.columns[_BORDER_U] + k] = 0.0
        # A gap that is closed is a spring, so its width tells its pressure.
        squeeze = max(1 - gap / frames.closed_gap[i], 0.0)
        row[job.columns[_BORDER_PRESSURE] + k] = squeeze / frames.contact_compliance[i]


def _widest_gap_near(level: float, reach: float, masses: Floats1, widths: Floats1) -> tuple[float, float]:
    """The width and the v of the widest inner gap whose v is within `reach` of `level`. The width is NaN if none is."""
    widest, level_of_widest, v = math.nan, level, masses[0]
    for c in range(1, len(masses) - 1):
        v += masses[c]
        if masses[c] == 0 and abs(level - v) <= reach and not widest >= widths[c]:
            widest, level_of_widest = widths[c], v
    return widest, level_of_widest
