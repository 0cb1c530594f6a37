"""What a run on a GPU asks of the host, measured without one, and an estimate of the whole run's time on three GPUs.

    time = compiling + survey + max(marching + observing + bus,  the rest of the host's work)

Marching is the float64 instructions that the members need, at an assumed share of the GPU's published peak. Observing
is an assumed multiple of that. The host is this machine, and its work is taken to run on one thread.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import kernel_report
from benchmarks.absent_gpu import AbsentGpu
from benchmarks.timing import FEW, threshold_grid
from benchmarks.whole_run import run, timing
from gpuagg.backends.cupy.cells import marching_source
from gpuagg.backends.cupy.layout import VARIANTS, WARP, ParticleLayout
from gpuagg.compiler.llvm.loops import Loop
from gpuagg.diagnostics.request import Observed
from gpuagg.ensemble.backend_choice import Choice, load
from gpuagg.ensemble.executors.threads import Threads, cores
from gpuagg.ensemble.plan import make_plan
from gpuagg.marching import start_march
from gpuagg.marching.march import Schedule, SingleMarch
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import assemble
from gpuagg.schemes.finite_volume.terms import Terms
from gpuagg.study.checked import Problem, check_study
from machine_code import FLOAT64_OPCODES, Instruction, disassemble

MEMBERS, ESTIMATED_MEMBERS = 16_384, 100_000

# Stopping at a saved time adds so many Newton iterations to a member's own.
_ITERATIONS_A_SAVED_TIME = 3


class Gpu(NamedTuple):
    """Its published float64 `instructions` a second, each a multiply-add, and the bytes a second of its `bus`."""

    instructions: float
    bus: float


GPUS = {"A100": Gpu(9.7e12 / 2, 25e9), "RTX 4090": Gpu(1.29e12 / 2, 25e9), "T4": Gpu(0.254e12 / 2, 12e9)}


class Case(NamedTuple):
    """The `changes` to `threshold`, the members that are timed on the CPU, and the assumptions about a GPU."""

    changes: Mapping[str, object]
    members_on_cpu: int
    share_of_peak: float
    observing_over_marching: float


CASES = {
    "the paper's scheme": Case({}, 256, 0.44, 0.03),
    "800 particles": Case({"solver": {"scheme": "lagrangian", "particles": 800}}, 1024, 0.27, 0.26),
    "100 particles": Case({"solver": {"scheme": "lagrangian", "particles": 100}}, MEMBERS, 0.37, 1.9),
    "a tolerance of 1e-2": Case({"solver.tolerance": 1e-2}, 4096, 0.27, 1.9),
    "finite volumes, dx = 0.004": Case({"solver.scheme": "finite_volume", "grid.dx": 0.004}, 1024, 0.27, 0.03),
}


@dataclass
class Needs:
    """What one member needs of a GPU: float64 `instructions`, and `bytes` across the bus."""

    instructions: float
    bytes: float
    results: Observed


def _marching_source(problem: Problem) -> str:
    if problem.scheme == "finite_volume":
        return marching_source(Terms.of(problem), "float64", in_shared=True).text
    is_papers = problem.scheme == "eo"
    return (
        kernel_report.source_of("threshold", "float64") if is_papers else kernel_report.particle_source_of("threshold")
    )


@cache
def _compiled(source: str) -> tuple[dict[str, list[Instruction]], float]:
    """The machine code, and the seconds that compiling took."""
    began = time.perf_counter()
    cubin, _ = kernel_report.compile_module(source, 80)
    seconds = time.perf_counter() - began
    return disassemble(cubin), seconds


def _float64(opcodes: list[str]) -> int:
    return sum(opcode in FLOAT64_OPCODES for opcode in opcodes)


@contextmanager
def _noting_marches() -> Iterator[list[SingleMarch]]:
    marches: list[SingleMarch] = []
    observe = SingleMarch.observe

    def noted(march: SingleMarch, part: range) -> Observed:
        marches.append(march)
        return observe(march, part)

    with patch.object(SingleMarch, "observe", noted):
        yield marches


def _needs(changes: Mapping[str, object], grid: Grid) -> Needs:
    """The mean needs of a few members, which are solved on the CPU."""
    study = check_study("threshold", changes)
    problem, members = study.problem, np.arange(0, 256, 17)
    batch = assemble(problem, study.sweep.values(members), np.arange(len(members)))
    backend, times, code = load("cpu", problem), len(problem.times), _compiled(_marching_source(problem))[0]
    schedule = Schedule(grid, problem.times, ["peak", "groups"], times)
    with _noting_marches() as marches:
        results = start_march(backend, batch, schedule, lambda _: None, problem.tolerance).observe(range(times))

    instructions = crossing = 0.0
    for march in marches:
        own = march._batch
        units = own.particles.count if hasattr(own, "particles") else grid.cells
        crossing += 8 * len(own) * (2 * units + times * results.table.shape[2])
        if problem.scheme == "lagrangian":
            kernel = code["in_registers"]
            an_iteration = _float64([kernel[i].opcode for i in kernel_report.newton_iteration(kernel)])
            iterations = (march.own_work() + _ITERATIONS_A_SAVED_TIME * times).sum()
            instructions += iterations * ParticleLayout.of(units - 1).threads * an_iteration
        elif problem.scheme == "finite_volume":
            # All the kernel's float64 instructions, for each cell in each step: a step has several stages, but
            # takes only some of the kernel's branches.
            instructions += march.steps.sum() * units * _float64([row.opcode for row in code["loop"]])
        else:
            # A warp is skipped while its 256 cells are empty.
            variant = VARIANTS[-1]
            u = SingleMarch(backend, batch, schedule._replace(names=["u"]), lambda _: None).observe(range(times)).u
            filled = np.add.reduceat(u > 0, range(0, grid.cells, WARP * variant.nodes), axis=2) > 0
            a_step = _float64(list(kernel_report.usual_step(code[variant.name], variant.nodes).elements()))
            instructions += (march.steps * filled.sum(axis=2).mean(axis=1)).sum() * WARP * a_step
    return Needs(instructions / len(members), crossing / len(members), results)


def _host_seconds(changes: Mapping[str, object], problem: Problem, results: Observed, members_on_cpu: int) -> float:
    """The host's CPU time for one member: with the real launch code where `AbsentGpu` can play the kernels."""
    if problem.tolerance or problem.scheme == "finite_volume":
        with timing({"kernels": (Loop, "__call__")}) as seconds:
            return (run({**changes, **threshold_grid(members_on_cpu)}) - seconds["kernels"]) / members_on_cpu
    gpu, found = AbsentGpu(results), []
    with gpu.as_cupy():
        for _ in range(3):
            gpu.reset()
            found.append(run({**changes, **threshold_grid(MEMBERS)}, "cupy") - gpu.own_seconds)
    return float(np.median(found)) / MEMBERS


def compare() -> None:
    print(f"\nseconds for {ESTIMATED_MEMBERS:,} members that store peak and groups; * marks an estimate")
    for label, case in CASES.items():
        changes = {**FEW, **case.changes}
        study = check_study("threshold", changes | threshold_grid(MEMBERS))
        began = time.process_time()
        grid = make_plan(study, Threads(Choice("cpu", ""), 1)).grid
        survey = (time.process_time() - began) / MEMBERS
        needs = _needs(changes, grid)
        host = _host_seconds(changes, study.problem, needs.results, case.members_on_cpu)

        began = time.perf_counter()
        run(changes | threshold_grid(case.members_on_cpu), workers=cores())
        on_cores = (time.perf_counter() - began) / case.members_on_cpu

        # The check at start-up compiles as much again.
        sources = _marching_source(study.problem), kernel_report.observer_source_of("threshold", study.problem.scheme)
        compiling = 2 * sum(_compiled(source)[1] for source in sources)
        estimates = []
        for name, gpu in GPUS.items():
            marching = needs.instructions / (case.share_of_peak * gpu.instructions)
            device = marching * (1 + case.observing_over_marching) + needs.bytes / gpu.bus
            estimates.append(f"{name}* {compiling + ESTIMATED_MEMBERS * (survey + max(device, host - survey)):,.0f}")
        print(
            f"{label}: {cores()} cores {ESTIMATED_MEMBERS * on_cores:,.0f}; {'; '.join(estimates)}; "
            f"compiling {compiling:.0f}; host {1e3 * host:.3f} ms a member, with the survey's {1e3 * survey:.3f}",
            flush=True,
        )
