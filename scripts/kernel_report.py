"""What NVIDIA's compiler makes of the CUDA kernels: registers, spills, and the instructions of the time loop.

It needs the [dev] extra, and no GPU or driver.
"""

import argparse
import re
from collections import Counter
from typing import NamedTuple

from gpuagg.backends.cupy.device import OPTIONS
from gpuagg.backends.cupy.layout import VARIANTS, Layout
from gpuagg.backends.cupy.printer import kernel_source, particle_source
from gpuagg.compiler.cuda.loops import loop_source
from gpuagg.schemes.batch import scheme_of
from gpuagg.study.checked import check_study
from machine_code import FLOAT64_OPCODES, Instruction, access_kinds, disassemble

ARCHITECTURES = (75, 80, 89, 90, 100, 120)

# What CuPy adds to a RawModule's options, apart from folders of headers.
CUPY_OPTIONS = ("--std=c++17", "-ftz=true", "--device-as-default-execution-space")

MEMORY_OPCODES = ("LDG", "STG", "LD", "ST", "LDL", "STL")


class Resources(NamedTuple):
    registers: int
    stack_bytes: int
    spilled_bytes: int
    static_shared_bytes: int


def source_of(study: str, precision: str) -> str:
    model = check_study(study).problem.model
    return kernel_source(model.flux, model.diffusion, precision)


def particle_source_of(study: str) -> str:
    return particle_source(check_study(study).problem.model.diffusion)


def observer_source_of(study: str, scheme: str) -> str:
    problem = check_study(study, {"solver.scheme": scheme}).problem
    return loop_source(scheme_of(problem).observing_loop(problem)).text


def compile_module(source: str, architecture: int) -> tuple[bytes, str]:
    """The machine code and the compiler's log."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "gpuagg.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"))
        return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)  # CuPy cuts off the last byte
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


def resources(log: str) -> dict[str, Resources]:
    found = {}
    for name, part in re.findall(r"entry function '(\w+)'(.*?Used [^\n]*)", log, re.DOTALL):
        registers, stack, spilled, shared = (
            sum(map(int, re.findall(rf"(\d+) {unit}", part)))
            for unit in ("registers", "bytes stack frame", "bytes spill", "bytes smem")
        )
        found[name] = Resources(registers, stack, spilled, shared)
    return found


def _loops_around(code: list[Instruction], position: int) -> list[range]:
    """From the innermost. Branches back to one place are one loop."""
    ends = {row.target: i for i, row in enumerate(code) if row.target is not None and row.target <= position <= i}
    return sorted((range(start, end + 1) for start, end in ends.items()), key=len)


def time_loop(code: list[Instruction]) -> range:
    """The loop over the steps up to a stop, which exchanges nodes between threads."""
    return _loops_around(code, max(i for i, row in enumerate(code) if row.opcode in ("BAR", "SHFL")))[0]


def newton_iteration(code: list[Instruction]) -> range:
    """The innermost loop with both the solve's barriers and the shuffles of the sums."""
    shuffle = max(i for i, row in enumerate(code) if row.opcode == "SHFL")
    return next(loop for loop in _loops_around(code, shuffle) if sum(code[i].opcode == "BAR" for i in loop) >= 4)


def usual_step(code: list[Instruction], nodes: int) -> Counter[str]:
    """The opcodes on the shortest way through the time loop that updates the nodes.

    That is a step away from extrema and edges, and not the first of a round. An update is a fused multiply-add.
    """
    loop = time_loop(code)
    ways = {loop.start: {0: Counter[str]()}}
    for i in loop[:-1]:
        opcode, conditional, target, *_ = code[i]
        onward = [i + 1] if target is None else [target, i + 1] if conditional else [target]
        for updates, way in ways.get(i, {}).items():
            updates, way = min(updates + (opcode in ("DFMA", "FFMA")), nodes), way + Counter([opcode])
            for there in (ways.setdefault(j, {}) for j in onward if j > i):
                there[updates] = min(there.get(updates, way), way, key=Counter.total)
    return ways[loop[-1]][nodes] + Counter(["BRA"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", default="example1")
    parser.add_argument("--arch", type=int, nargs="+", default=ARCHITECTURES, help="compute capabilities, as in 80")
    options = parser.parse_args()
    print("precision  arch   kernel   registers  spilled  shared bytes  instructions an update  of them float64")
    for precision, size in (("float64", 8), ("float32", 4)):
        for architecture in options.arch:
            cubin, log = compile_module(source_of(options.study, precision), architecture)
            used, code = resources(log), disassemble(cubin)
            for variant in VARIANTS:
                registers, _, spilled, static = used[variant.name]
                shared = static + size * Layout(variant, variant.most_threads).shared_values(3)
                step = usual_step(code[variant.name], variant.nodes)
                doubles = sum(step[opcode] for opcode in FLOAT64_OPCODES)
                print(
                    f"{precision:11}sm_{architecture:<4}{variant.name:9}{registers:9}{spilled:9}{shared:14,}"
                    f"{step.total() / variant.nodes:24.1f}{doubles / variant.nodes:17.1f}"
                )
    print("\nin mass coordinates: arch, kernel, registers, spilled, instructions of a round, float64, global memory")
    for architecture in options.arch:
        cubin, log = compile_module(particle_source_of(options.study), architecture)
        for name in ("in_registers", "in_memory"):
            instructions, (registers, _, spilled, _) = disassemble(cubin)[name], resources(log)[name]
            opcodes = Counter(instructions[i].opcode for i in newton_iteration(instructions))
            doubles, accesses = (sum(opcodes[opcode] for opcode in kind) for kind in (FLOAT64_OPCODES, MEMORY_OPCODES))
            print(f"sm_{architecture:<4}{name:14}{registers:5}{spilled:5}{opcodes.total():7}{doubles:7}{accesses:5}")
    print("\nobserving: scheme, registers, spilled, and its global accesses by the addresses of neighbouring threads")
    for scheme in ("eo", "lagrangian", "finite_volume"):
        cubin, log = compile_module(observer_source_of(options.study, scheme), options.arch[0])
        (used_by_loop,), (loop,) = resources(log).values(), disassemble(cubin).values()
        kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(Counter(access_kinds(loop).values()).items()))
        print(f"{scheme:14}{used_by_loop.registers:5}{used_by_loop.spilled_bytes:5}  {kinds}")


if __name__ == "__main__":
    main()
