"""What a run on a GPU asks of the host, measured without one, and how busy an A100 would be: an estimate.

The device's time is the float64 instructions that the members need, at half of an A100's peak rate. It waits while
the members are surveyed, and then works as far as eight cores and one GIL can feed it.
"""

import time
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import kernel_report
from benchmarks import baseline
from benchmarks.absent_gpu import PROCESSORS, AbsentGpu, resident_warps
from benchmarks.timing import FEW, threshold_grid
from benchmarks.whole_run import run, seconds_with_the_gil
from gpuagg.backends.cupy.layout import VARIANTS, WARP, ParticleLayout
from gpuagg.diagnostics.request import Observed
from gpuagg.ensemble.backend_choice import Choice, load
from gpuagg.ensemble.executors.threads import Threads
from gpuagg.ensemble.plan import make_plan
from gpuagg.marching.march import Schedule, SingleMarch
from gpuagg.model.grid import Grid
from gpuagg.schemes.batch import assemble
from gpuagg.study.checked import check_study
from gpuagg.study.output import VARIABLES

MEMBERS, BASELINE_MEMBERS, HOST_CORES = 16_384, 512, 8
SCHEMES: dict[str, dict[str, object]] = {
    "the paper's": {},
    "100 particles": {"scheme": "lagrangian", "particles": 100},
    "800 particles": {"scheme": "lagrangian", "particles": 800},
}
OUTPUTS: dict[str, tuple[Mapping[str, object], int]] = {
    "peak, groups": (FEW, 15),
    "all diagnostics": ({"output.variables": VARIABLES[1:]}, 15),
    "u too": ({}, 4),
}

# An SM has 32 float64 lanes, at 1.41 GHz.
_INSTRUCTIONS_A_SECOND = 0.5 * PROCESSORS * 32 * 1.41e9


class Sample(NamedTuple):
    """Of a few members on the CPU: their results, and the device's seconds for one."""

    results: Observed
    device_seconds: float
    registers: dict[str, int]


def _sample(changes: Mapping[str, object], window: tuple[float, float]) -> Sample:
    study = check_study("threshold", {**changes, "sweep.grid": check_study("threshold").to_dict()["sweep"]["grid"]})
    problem, members = study.problem, np.arange(0, 256, 17)
    batch = assemble(problem, study.sweep.values(members), np.arange(len(members)))
    grid = Grid.covering(*window, problem.dx)
    march = partial(SingleMarch, load("cpu", problem), batch, report=lambda _: None)
    wanted = study.keys.output.variables if study.keys.output else VARIABLES
    results = march(Schedule(grid, problem.times, wanted, len(problem.times))).observe(range(len(problem.times)))
    whole = march(Schedule(grid, problem.times, ["u"], len(problem.times)))
    u = whole.observe(range(len(problem.times))).u

    source = (
        kernel_report.particle_source_of
        if problem.resolution
        else partial(kernel_report.source_of, precision="float64")
    )
    cubin, log = kernel_report.compile_module(source("threshold"), 80)
    code = kernel_report.disassemble(cubin)
    if problem.resolution:
        opcodes = [code["in_registers"][i].opcode for i in kernel_report.newton_iteration(code["in_registers"])]
        iterations = whole.own_work().mean() + 3 * len(problem.times)
        instructions = iterations * ParticleLayout.of(problem.resolution - 1).threads * _float64(opcodes)
    else:
        # A warp is skipped while its 256 cells are empty.
        variant = VARIANTS[-1]
        width = WARP * variant.nodes
        filled = np.add.reduceat(u > 0, range(0, grid.cells, width), axis=2) > 0
        updates = (whole.steps * width * filled.sum(axis=2).mean(axis=1)).mean()
        step = kernel_report.usual_step(code[variant.name], variant.nodes)
        instructions = updates * _float64(list(step.elements())) / variant.nodes
    registers = {name: used.registers for name, used in kernel_report.resources(log).items()}
    return Sample(results, float(instructions) / _INSTRUCTIONS_A_SECOND, registers)


def _threads(count: int) -> AbstractContextManager[object]:
    return patch("gpuagg.ensemble.executors.threads.threads_a_gpu", lambda _: count)


def _float64(opcodes: list[str]) -> int:
    return sum(opcode in kernel_report.FLOAT64_OPCODES for opcode in opcodes)


def compare() -> None:
    print(f"\n{MEMBERS:,} members without their kernels; times are CPU milliseconds a member, and * marks an estimate")
    with baseline.checked_out() as folder:
        for scheme, solver in SCHEMES.items():
            seconds, in_kernels = baseline.cpu_seconds(folder, threshold_grid(BASELINE_MEMBERS) | {"solver": solver})
            theirs = (seconds - in_kernels) / BASELINE_MEMBERS
            print(f"{scheme}: {baseline.COMMIT} takes {1e3 * theirs:.2f} beside its kernel")
            for output, (changes, target) in OUTPUTS.items():
                _report(output, {**threshold_grid(MEMBERS), "solver": solver, **changes}, theirs, target)


def _report(label: str, changes: dict[str, object], theirs: float, target: int) -> None:
    study = check_study("threshold", changes)
    # One thread, whose parts of the survey are as small as those of eight.
    cpu = Threads(Choice("cpu", ""), 1)
    cpu.most_workers = HOST_CORES
    window = make_plan(study, cpu).grid.domain
    sample = _sample(changes, window)
    gpu, on_gpu = AbsentGpu(sample.results), partial(run, changes, "cupy")
    with gpu.as_cupy(), _threads(HOST_CORES):
        run(changes | threshold_grid(64) | {"grid.domain": window}, "cupy")
        gpu.reset()
        host = on_gpu() - gpu.own_seconds
        launches, copied = gpu.launches.copy(), gpu.copied.copy()
        # A thread that waits for a core while it has the GIL would count too.
        with _threads(1):
            gil = seconds_with_the_gil(on_gpu, leaving_out="absent_gpu") or host
    began = time.process_time()
    make_plan(study, cpu)
    survey = time.process_time() - began
    survey_gil = seconds_with_the_gil(partial(make_plan, study, cpu)) or survey

    device = sample.device_seconds * MEMBERS
    waiting = max(survey / HOST_CORES, survey_gil)
    busy = device / (waiting + max(device, (host - survey) / HOST_CORES, gil - survey_gil))
    name, threads, shared = max((key for key in launches if key[0] != "loop"), key=launches.__getitem__)
    print(
        f"  {label:16}host {1e3 * host / MEMBERS:.2f}, {theirs * MEMBERS / host:.1f} times less (target {target}); "
        f"survey {1e3 * survey / MEMBERS:.2f}; GIL {1e3 * gil / MEMBERS:.3f}; {launches.total():,} launches; "
        f"{copied['to the device'] / MEMBERS:,.0f} B in, {copied['to the host'] / MEMBERS:,.0f} B out; "
        f"{resident_warps(threads, sample.registers[name], shared)} warps an SM; "
        f"device* {1e3 * sample.device_seconds:.3f}; busy* {busy:.0%}",
        flush=True,
    )
