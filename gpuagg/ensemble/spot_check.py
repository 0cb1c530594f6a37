"""Estimate the error of a run without a tolerance, by comparing a few of its members with a reference.

The reference is the scheme's own refinement: another resolution, or another scheme if it has none.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuagg.arrays import Floats, Integers, evenly
from gpuagg.diagnostics.integrals import Integrals
from gpuagg.ensemble.backend_choice import host_of, load, on_this_cpu
from gpuagg.ensemble.execute import Outcome
from gpuagg.ensemble.executors.protocol import ignore
from gpuagg.ensemble.plan import Plan
from gpuagg.errors import warn
from gpuagg.marching.distance import relative_distance
from gpuagg.marching.march import Schedule, SingleMarch
from gpuagg.schemes.batch import assemble, prepare_refinable, scheme_of
from gpuagg.schemes.scheme import RISKS, Reference, RefinableBatch
from gpuagg.study.checked import CheckedStudy

# Errors, as shares of the mass. No two densities of the same mass are farther apart than the last.
_ADVISE_ABOVE, _WARN_ABOVE, _LARGEST = 0.02, 0.2, 2.0

# One member in so many is checked, within these bounds. The last is for members whose u is not at hand.
_MEMBERS_A_CHECK = 32
_MOST_CHECKED, _FEWEST_CHECKED, _FEWEST_SOLVED = 8, 4, 3

# Of the members that an earlier run solved, at most so many are considered.
_EARLIER_MEMBERS = 256

# Their rough runs get so many iterations.
_ROUGH_WORK = 3200

# The most cells of all the members that are looked at together.
_MOST_CELLS = 2**20


class SpotCheck(NamedTuple):
    """The `member` with the largest estimated `error`, of so many `checked`."""

    member: int
    error: float
    checked: int

    def summary(self, study: CheckedStudy) -> str:
        if not self.checked:
            return "The error could not be estimated. To measure it, use gpuagg converge."
        where = f" in {study.sweep.name(self.member)}, the worst of {self.checked} checked" if len(study) > 1 else ""
        advice = f" {_how_to_lower(study)}" if self.error > _ADVISE_ABOVE else ""
        return f"The estimated error is {_percent(self.error)} of the mass{where}.{advice}"

    def warn_if_large(self, study: CheckedStudy) -> None:
        if self.error > _WARN_ABOVE:
            who = f"{study.sweep.name(self.member)} has an estimated error of {_percent(self.error)} of its mass"
            warn(f"{scheme_of(study.problem).too_coarse}: {who}. {_how_to_lower(study)}")


_UNKNOWN = SpotCheck(0, math.nan, 0)


def _how_to_lower(study: CheckedStudy) -> str:
    return f"To lower it, set solver.tolerance, or use {scheme_of(study.problem).how_to_refine}."


def _percent(share: float) -> str:
    if share < 1e-6:
        return "under 0.0001%"
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def spot_check(plan: Plan, backend: str, outcome: Outcome) -> SpotCheck | None:
    """Check a finished run on this machine's CPU. Returns None with a tolerance, or if there is nothing to check."""
    if plan.study.problem.tolerance or not outcome.done.any() or not len(outcome.checked):
        return None
    return _Checker(plan, on_this_cpu(backend), outcome).check()


class _Checker:
    def __init__(self, plan: Plan, backend: str, outcome: Outcome) -> None:
        self._plan = plan
        self._backend = backend
        self._outcome = outcome
        self._problem = replace(plan.study.problem, integrals=Integrals())
        self._times = self._problem.times[outcome.checked]

    def check(self) -> SpotCheck:
        plan, members, own = self._plan, self._suspects(), self._problem.resolution
        batch = self._reference_batch(members, own or plan.scheme.rough_resolution)
        if batch is None:
            return _UNKNOWN
        members = members[batch.rows]
        host = host_of(self._backend)
        reference = batch.reference(own, int(plan.steps.sum()) * plan.grid.cells, host)
        u, own_u = self._solve(reference, ["u"])[0], self._own_profiles(members)
        distance = relative_distance(own_u, u, batch.equation.mass[:, None] / plan.grid.dx)
        error = np.fmax.reduce(np.maximum(reference.factor * distance, batch.share_in_spikes(own_u, host)), axis=1)
        if np.isnan(error).all():
            return _UNKNOWN
        worst = np.nanargmax(error)
        return SpotCheck(int(members[worst]), min(float(error[worst]), _LARGEST), int(np.isfinite(error).sum()))

    def _reference_batch(self, members: Integers, resolution: int) -> RefinableBatch | None:
        self._reference = scheme_of(self._problem).refine(self._problem, resolution)
        return prepare_refinable(self._reference, self._plan.study.sweep.values(members), len(members))

    def _solve(self, reference: Reference, names: list[str]) -> tuple[Floats, dict[str, Floats]]:
        """u and the measures with these names, at the times that are checked."""
        schedule = Schedule(self._plan.grid, self._times, names, at_once=len(self._times))
        backend = load(self._backend, self._reference)
        march = SingleMarch(backend, reference.batch, schedule, ignore, reference.most_work)
        u, table = march.observe(schedule.parts()[0])
        return u, march.request.measured(table)

    def _own_profiles(self, members: Integers) -> Floats:
        """The run's own u at the times that are checked. What was not kept is solved again."""
        known = [self._outcome.read(member) for member in members.tolist()]
        if all(profiles is not None for profiles in known):
            return np.array(known)
        schedule = self._plan.schedule._replace(names=["u"])
        batch = assemble(self._problem, self._plan.study.sweep.values(members), np.arange(len(members)))
        march = SingleMarch(load(self._backend, self._problem), batch, schedule, ignore)
        parts = [march.observe(part).u[:, np.isin(part, self._outcome.checked)] for part in schedule.parts()]
        return np.concatenate(parts, axis=1)

    def _suspects(self) -> Integers:
        """The members to check: the highest of each risk, then the second highest, then some from all over."""
        plan, outcome = self._plan, self._outcome
        candidates = np.flatnonzero(outcome.done)
        is_at_hand = "u" in plan.variables or outcome.read(candidates[0]) is not None
        wanted = max(len(candidates) // _MEMBERS_A_CHECK, _FEWEST_CHECKED if is_at_hand else _FEWEST_SOLVED)
        fitting = _MOST_CELLS // plan.grid.cells
        count = max(min(wanted, _MOST_CHECKED, fitting), _FEWEST_SOLVED)
        if len(candidates) <= count:
            return candidates

        risks = outcome.risks.copy()
        earlier = candidates[plan.steps[candidates] == 0]
        if len(earlier):
            earlier = earlier[evenly(len(earlier), np.clip(fitting, 1, _EARLIER_MEMBERS))]
            risks[earlier] = self._risks_of_earlier(earlier)
        highest = np.argsort(-risks[candidates], axis=0, kind="stable")[:2]
        in_order = [*highest.ravel(), *evenly(len(candidates), _MOST_CHECKED)[::-1]]
        return candidates[list(dict.fromkeys(in_order))[:count]]

    def _risks_of_earlier(self, members: Integers) -> Floats:
        """The risks of members that another run has solved, from the peaks of a rough reference."""
        risks = np.zeros((len(members), RISKS))
        rough = self._reference_batch(members, self._plan.scheme.rough_resolution)
        if rough is not None:
            own = assemble(self._problem, self._plan.study.sweep.values(members), rough.rows)
            _, measured = self._solve(Reference(rough, 1.0, _ROUGH_WORK), ["peak"])
            risks[rough.rows] = own.worst_risks(self._times, measured["peak"])
        return risks
