"""Estimate the error of a run without a tolerance, by solving a few of its members again in mass coordinates."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, evenly
from gpuagg.ensemble.backend_choice import load, on_this_cpu
from gpuagg.ensemble.execute import Outcome
from gpuagg.ensemble.executors.protocol import ignore
from gpuagg.ensemble.plan import Plan
from gpuagg.ensemble.risks import RISKS, risks
from gpuagg.errors import warn
from gpuagg.marching import start_march
from gpuagg.marching.march import Course
from gpuagg.marching.particles import ParticleMarch
from gpuagg.schemes.batch import Batch, assemble, prepare
from gpuagg.schemes.lagrangian.holding import particles_to_hold
from gpuagg.study.checked import CheckedStudy

# Shares of the mass.
_ADVISE_ABOVE, _WARN_ABOVE = 0.02, 0.2

# Of convergence in the particles. It is on the low side, so that the estimate is on the high side.
_ORDER = 1.5

# One member in so many is checked, within these bounds. The last is for members whose u is not at hand.
_MEMBERS_A_CHECK = 32
_MOST_CHECKED, _FEWEST_CHECKED, _FEWEST_SOLVED = 8, 4, 3

# The particles that check the paper's scheme: so many for each stretch between anchors, within these bounds.
_A_STRETCH, _FEWEST, _MOST = 16, 64, 1024

# Deep tails need so many particles for an error of about 1%.
_FOR_DEEP_TAILS = 300

# With one squared particle for so many cell updates of the run, the check takes about 1% of its time.
_UPDATES_A_SQUARED_PARTICLE = 100_000

# A check that needs more rounds of Newton's method is given up.
_ROUNDS_A_PARTICLE = 50

# Of the members that an earlier run solved, at most so many are considered.
_EARLIER_MEMBERS = 256

# Over all the members that are looked at together.
_MOST_CELLS = 2**20


class SpotCheck(NamedTuple):
    """The `member` with the largest estimated `error`, of so many `checked`."""

    member: int
    error: float
    checked: int

    def summary(self, study: CheckedStudy) -> str:
        if not self.checked:
            return "The error could not be estimated. To measure it, use gpuagg converge."
        where = f" in {study.sweep.name(self.member)}, the worst of {self.checked} checked" * (len(study) > 1)
        advice = f" {_how_to_lower(study)}" if self.error > _ADVISE_ABOVE else ""
        return f"The estimated error is {_percent(self.error)} of the mass{where}.{advice}"

    def warn_if_large(self, study: CheckedStudy) -> None:
        if self.error > _WARN_ABOVE:
            fault = "the particles are too few" if study.problem.particles else "the grid is too coarse"
            who = f"{study.sweep.name(self.member)} has an estimated error of {_percent(self.error)} of its mass"
            warn(f"{fault}: {who}. {_how_to_lower(study)}")


_UNKNOWN = SpotCheck(0, math.nan, 0)


def _how_to_lower(study: CheckedStudy) -> str:
    finer = "more solver.particles" if study.problem.particles else "a finer grid.dx"
    return f"To lower it, set solver.tolerance, or use {finer}."


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%" if share >= 1e-6 else "under 0.0001%"


def spot_check(plan: Plan, backend: str, outcome: Outcome) -> SpotCheck | None:
    """None with a tolerance, or if there is nothing to check. It runs on this machine's CPU."""
    problem = plan.study.problem
    if problem.tolerance or not outcome.done.any() or not len(outcome.checked):
        return None
    members, other = _suspects(plan, backend, outcome), replace(problem, particles=problem.particles or _FEWEST)
    batch, _ = prepare(other, plan.study.sweep.values(members), len(members))
    if batch is None:
        return _UNKNOWN
    members, count = members[batch.rows], _particles(plan, batch)
    course = Course(plan.grid, problem.times[outcome.checked], ["u"], len(outcome.checked))
    cpu = load(on_this_cpu(backend), other)
    march = ParticleMarch(cpu, batch.with_particles(count), course, ignore, _ROUNDS_A_PARTICLE * count)
    distances = np.abs(march.observe(course.parts()[0]).u - _profiles(plan, backend, outcome, members)).sum(axis=2)
    distance = np.fmax.reduce(distances, axis=1)
    error = distance * plan.grid.dx / batch.equation.mass
    if problem.particles:
        error /= abs((problem.particles / count) ** _ORDER - 1)
    if np.isnan(error).all():
        return _UNKNOWN
    worst = np.nanargmax(error)
    return SpotCheck(int(members[worst]), min(float(error[worst]), 2.0), int(np.isfinite(error).sum()))


def _profiles(plan: Plan, backend: str, outcome: Outcome, members: Integers) -> Floats:
    """The run's own u at the times that are checked. What was not kept is solved again."""
    known = [profiles for member in members.tolist() if (profiles := outcome.read(member)) is not None]
    if len(known) == len(members):
        return np.array(known)
    problem, course = plan.study.problem, plan.course._replace(names=["u"])
    batch = assemble(problem, plan.study.sweep.values(members), np.arange(len(members)))
    march = start_march(problem, load(on_this_cpu(backend), problem), batch, course, ignore)
    parts = [march.observe(part).u[:, np.isin(part, outcome.checked)] for part in course.parts()]
    return np.concatenate(parts, axis=1)


def _suspects(plan: Plan, backend: str, outcome: Outcome) -> Integers:
    """The members to check: the highest of each risk, then the second highest, then some from all over the sweep."""
    candidates = np.flatnonzero(outcome.done)
    # Without their u, the members that are checked must be solved again.
    fewest = _FEWEST_CHECKED if "u" in plan.variables or outcome.read(candidates[0]) is not None else _FEWEST_SOLVED
    affordable = min(max(len(candidates) // _MEMBERS_A_CHECK, fewest), _MOST_CHECKED, _MOST_CELLS // plan.grid.cells)
    count = max(affordable, _FEWEST_SOLVED)
    if len(candidates) <= count:
        return candidates

    risk = outcome.risks.copy()
    earlier = candidates[plan.steps[candidates] == 0]
    earlier = earlier[evenly(len(earlier), np.clip(_MOST_CELLS // plan.grid.cells, 1, _EARLIER_MEMBERS))]
    if len(earlier):
        risk[earlier] = _risks_of_earlier(plan, backend, earlier, plan.study.problem.times[outcome.checked])
    highest = np.argsort(-risk[candidates], axis=0, kind="stable")[:2]
    chosen = [*highest.ravel(), *evenly(len(candidates), _MOST_CHECKED)[::-1]]
    return candidates[list(dict.fromkeys(chosen))[:count]]


def _risks_of_earlier(plan: Plan, backend: str, members: Integers, times: Floats) -> Floats:
    """The risks of members that another run has solved, from the peaks of a rough run with a few particles."""
    problem, swept = plan.study.problem, plan.study.sweep.values(members)
    found, rough = np.zeros((len(members), RISKS)), replace(problem, particles=_FEWEST)
    if (batch := prepare(rough, swept, len(members))[0]) is not None:
        course = Course(plan.grid, times, ["peak"], len(times))
        march = ParticleMarch(load(on_this_cpu(backend), rough), batch, course, ignore, _ROUNDS_A_PARTICLE * _FEWEST)
        peaks = march.request.fields(march.observe(course.parts()[0]).table)["peak"]
        found[batch.rows] = risks(batch if problem.particles else replace(batch, particles=None), times, peaks)
    return found


def _particles(plan: Plan, batch: Batch) -> int:
    """Enough to judge by, and more as far as they are cheap beside the run; never about as many as its own."""
    assert batch.particles is not None
    own = plan.study.problem.particles
    stretches = max(len(layout.anchors.level) - 1 for layout in batch.particles.layouts)
    fewest = int(np.clip(_A_STRETCH * stretches, _FEWEST, _MOST))
    if batch.particles.has_deep_tails().any():
        fewest = max(fewest, _FOR_DEEP_TAILS)
    cheap = own // 3 or min(math.isqrt(int(plan.steps.sum()) * plan.grid.cells // _UPDATES_A_SQUARED_PARTICLE), _MOST)
    count = int(particles_to_hold(batch, max(fewest, cheap)).max())
    count = min(count or _MOST, max(_MOST, own))
    return 2 * own if 0.7 * own < count < 1.4 * own else count
