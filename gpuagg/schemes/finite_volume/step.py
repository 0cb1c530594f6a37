"""The marching loop.

A step is Ketcheson's SSPRK(s, 2): s Euler stages of length dt, and then a mean with the start, advance the time by
(s - 1) dt at second order. With s = 2 that is Heun's method. Each stage keeps u from going below 0, and so does the
mean. Diffusion sets the length of the stages, and all that is slower sets that of the step.
"""

import math

from gpuagg import limits
from gpuagg.loops import Floats2, Reals3, each_cell
from gpuagg.schemes.finite_volume import fields as f
from gpuagg.schemes.finite_volume.fields import Block, Changing, Fixed, Member, Mesh, fill_halo
from gpuagg.schemes.finite_volume.limits import (
    LOST_AT_MOST,
    MOVED_AT_MOST,
    density_allowed_for,
    growth_rate,
    overdrawn_cell,
    stage_rate,
    steepest_diffusion,
    step_that_follows_time,
)
from gpuagg.schemes.finite_volume.terms import Terms, growth_at, value_of
from gpuagg.schemes.finite_volume.velocity import set_edge_speeds, update_pull

# A step aims to move the mass by so many cells, and is chosen anew if it would move it by more than the second.
_CELLS_A_STEP, _MOST_CELLS_A_STEP = 0.5, 0.8

# A step has at most so many stages. At first, it has at most one more for every so many that are behind it.
_MOST_STAGES, _STAGES_BEHIND = 255, 4

# All the rest of a step costs about as much as so many stages.
_OVERHEAD = 8

# Times closer than this share of the run are the same, and a quotient this near a whole number is that number.
_SAME_TIME, _SLACK = 1e-13, 1e-6

# A density that has risen by the first factor has blown up if the time stands still, and by the second if the rest
# of the run needs more steps than the limit.
_RISEN, _SOARED = 10.0, 1e3

# A member that needs more stages than the limit may take this share of them, to show that they are getting longer.
_PATIENCE = 0.003

# They are getting longer if the present one exceeds their mean by this factor.
_LONGER = 1.05


def march(
    worker: int,
    workers: int,
    mesh: Mesh,
    block: Block,
    rows: Floats2,
    changing: Changing,
    fixed: Fixed,
    memory: Reals3,
    terms: Terms,
) -> None:
    """Take this worker's members through the output block, as far as the work that each is allowed."""
    own, length = memory[worker % len(memory)], mesh.cells + 2
    for i in range(worker, len(rows), workers):
        row = rows[i]
        member = Member(
            mesh=mesh,
            row=row,
            u=changing.u[i],
            pull=changing.pull[i],
            pull_rate=changing.pull_rate[i],
            constants=fixed.constants[i],
            weights=fixed.weights[i],
            drift_points=fixed.drift_points[i],
            growth_points=fixed.growth_points[i],
            marks=fixed.marks[i],
            stage=own[0][:length],
            pressure=own[1][:length],
            rightward=own[2][1:],
            leftward=own[3][1:],
            spare=(own[4], own[5]),
        )
        while row[f.OUTCOME] == f.GOING and row[f.REACHED] < block.used and row[f.WORK] < row[f.WORK_ALLOWED]:
            reached = int(row[f.REACHED])
            if row[f.TIME] < block.times[reached]:
                _try_step(member, terms, block.times[reached])
            else:
                block.snapshots[i, reached][:] = member.u[1:-1]
                row[f.REACHED] += 1


def _try_step(member: Member, terms: Terms, save_time: float) -> None:
    """Take one step toward the time, or else note why the next try must be shorter, or that the member has failed."""
    row, mesh = member.row, member.mesh
    row[f.WORK] += _OVERHEAD
    _begin_stages(member, terms)
    diffusivity = steepest_diffusion(member, terms, row[f.TOP])
    diffusion_rate = stage_rate(member, diffusivity, 0.0)
    if terms.has_flux or terms.has_attraction:
        update_pull(member, terms, diffusion_rate)

    stop = _next_stop(member, save_time)
    left = stop - row[f.TIME]
    longest = _longest_step(member, terms, diffusion_rate, left)
    _judge_pace(member, terms, max(1 / longest, diffusion_rate))
    if row[f.OUTCOME] != f.GOING:
        return
    steps_left = _at_least_one(left / longest)
    step = left / steps_left
    middle = row[f.TIME] + step / 2

    outflow = set_edge_speeds(member, terms, middle)
    row[f.OUTFLOW] = outflow
    if math.isnan(outflow):
        row[f.OUTCOME] = f.NO_SPEED
    if not outflow * step <= _MOST_CELLS_A_STEP * mesh.width:
        return
    if terms.has_growth and _is_overdrawn(member, terms, middle, step):
        return

    stages = 1 + _at_least_one(step * stage_rate(member, diffusivity, outflow))
    dt = step / (stages - 1)
    for _ in range(stages):
        _take_stage(member, terms, dt, middle)
    row[f.WORK] += stages
    if _end_step(member, terms, stages, dt):
        row[f.TIME] = stop if steps_left == 1 else row[f.TIME] + step
        _check_edges(member)


def _at_least_one(quotient: float) -> int:
    """The quotient, rounded up. One that round-off has carried just beyond a whole number is that number."""
    return max(math.ceil(quotient - _SLACK), 1)


def _next_stop(member: Member, save_time: float) -> float:
    """The saved time, or an earlier mark."""
    row, same = member.row, _SAME_TIME * member.mesh.end
    while member.marks[int(row[f.NEXT_MARK])] <= row[f.TIME] + same:
        row[f.NEXT_MARK] += 1
    mark = member.marks[int(row[f.NEXT_MARK])]
    return mark if mark < save_time - same else save_time


def _longest_step(member: Member, terms: Terms, diffusion_rate: float, left: float) -> float:
    """The longest step that all limits allow, with so much time `left` until the next stop."""
    row, mesh = member.row, member.mesh
    most_stages = min(1 + row[f.STAGES] / _STAGES_BEHIND, float(_MOST_STAGES))
    rate = max(
        1 / (mesh.pace * mesh.end),
        diffusion_rate / most_stages,
        row[f.OUTFLOW] / (_CELLS_A_STEP * mesh.width),
        row[f.PULL_FREQUENCY],
        row[f.LEAST_RATE],
    )
    within_stop = min(1 / rate, left)
    step = step_that_follows_time(member, terms, within_stop)
    if step < within_stop:
        rate = 1 / step
    if terms.has_growth:
        of_growth = growth_rate(member, terms, row[f.TIME] + step / 2)
        if math.isnan(of_growth):
            row[f.OUTCOME] = f.NO_GROWTH
        rate = max(rate, of_growth / mesh.pace)
    return 1 / rate


def _judge_pace(member: Member, terms: Terms, rate: float) -> None:
    """Give the member up if it would never end at this rate of stages."""
    row, mesh = member.row, member.mesh
    rise = row[f.PEAK] / row[f.FIRST_PEAK] if terms.has_growth else 1.0
    stands_still = not rate * mesh.end * _SAME_TIME < 1
    is_too_slow = rate * (mesh.end - row[f.TIME]) > limits.STEPS
    is_no_faster = rate * row[f.TIME] * _LONGER > row[f.STAGES] > _PATIENCE * limits.STEPS
    if (stands_still and rise > _RISEN) or (is_too_slow and rise > _SOARED) or row[f.PEAK] > terms.precision.huge:
        row[f.OUTCOME] = f.BLOWN_UP
    elif stands_still:
        row[f.OUTCOME] = f.STUCK if 2 * row[f.LEAST_RATE] > rate else f.TOO_SLOW
    elif (is_too_slow and is_no_faster) or row[f.STAGES] > limits.STEPS or row[f.WORK] > mesh.most_work:
        row[f.OUTCOME] = f.TOO_SLOW


def _is_overdrawn(member: Member, terms: Terms, time: float, step: float) -> bool:
    cell = overdrawn_cell(member, terms, time, step)
    if cell >= 0:
        member.row[f.OUTCOME], member.row[f.PLACE] = f.OVERDRAWN, cell
    return cell >= 0


def _begin_stages(member: Member, terms: Terms) -> None:
    per_width = member.real(1 / member.mesh.width)
    for j in each_cell(0, member.mesh.cells):
        u = member.u[j + 1]
        member.stage[j + 1] = u
        member.pressure[j + 1] = value_of(terms.diffusion, member, terms, u) * per_width
    fill_halo(member.stage, terms.ring)
    fill_halo(member.pressure, terms.ring)


def _take_stage(member: Member, terms: Terms, dt: float, time: float) -> None:
    """One Euler step, with the growth taken at this time."""
    mesh, u, pressure, flux = member.mesh, member.stage, member.pressure, member.spare[0][1:]
    for edge in each_cell(0, mesh.cells + 1):
        carried = member.rightward[edge] * u[edge] - member.leftward[edge] * u[edge + 1]
        flux[edge] = carried - (pressure[edge + 1] - pressure[edge])

    length, now = member.real(dt), member.real(time)
    ratio, per_width = member.real(dt / mesh.width), member.real(1 / mesh.width)
    for j in each_cell(0, mesh.cells):
        before = u[j + 1]
        change = ratio * (flux[j] - flux[j + 1])
        if terms.has_growth:
            change += max(length * growth_at(member, terms, j, before, now), -LOST_AT_MOST * before)
        u[j + 1] = before + change
        pressure[j + 1] = value_of(terms.diffusion, member, terms, before + change) * per_width
    if terms.ring:
        fill_halo(u, terms.ring)
    fill_halo(pressure, terms.ring)


def _end_step(member: Member, terms: Terms, stages: int, dt: float) -> bool:
    """Take the mean with the start, and keep it unless the stages were too long for it. Returns whether it is kept."""
    row, mesh, last, mean = member.row, member.mesh, member.stage, member.spare[0]
    share = member.real(1 / stages)
    lowest, highest, total = member.real(0.0), member.real(0.0), member.real(0.0)
    for j in each_cell(0, mesh.cells):
        u = last[j + 1] + share * (member.u[j + 1] - last[j + 1])
        mean[j + 1] = u
        lowest = min(lowest, u)
        highest = max(highest, u)
        total += u
    peak = float(highest)

    if not (total < math.inf and -float(lowest) <= terms.precision.round_off * row[f.PEAK]):
        row[f.LEAST_RATE] = 2 / (dt * (stages - 1))
        row[f.TOP] = min(max(row[f.TOP], peak), 2 * row[f.PEAK])
        return False
    if peak > row[f.TOP]:
        row[f.TOP] = density_allowed_for(member, terms, peak)
        steepest = steepest_diffusion(member, terms, peak)
        if dt * stage_rate(member, steepest, row[f.OUTFLOW]) * MOVED_AT_MOST > 1:
            return False

    faint = member.real(terms.precision.faint * row[f.FIRST_PEAK])
    for j in each_cell(0, mesh.cells):
        member.u[j + 1] = mean[j + 1] if mean[j + 1] > faint else 0.0
    mass = float(total) * mesh.width
    row[f.PEAK], row[f.MASS], row[f.TOP] = peak, mass, density_allowed_for(member, terms, peak)
    row[f.HIGHEST_PEAK], row[f.HIGHEST_MASS] = max(row[f.HIGHEST_PEAK], peak), max(row[f.HIGHEST_MASS], mass)
    row[f.STAGES], row[f.LONGEST_STAGE] = row[f.STAGES] + stages, max(row[f.LONGEST_STAGE], dt)
    row[f.LEAST_RATE] *= 0.8
    return True


def _check_edges(member: Member) -> None:
    most = member.mesh.most_at_edge * member.row[f.MASS]
    if float(member.u[1]) > most:
        member.row[f.OUTCOME] = f.AT_LEFT
    elif float(member.u[-2]) > most:
        member.row[f.OUTCOME] = f.AT_RIGHT
