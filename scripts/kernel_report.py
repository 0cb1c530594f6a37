"""What NVIDIA's compiler makes of the CUDA kernels: registers, spills, and the instructions of the time loop.

It needs the [dev] extra, and no GPU or driver.
"""

import argparse
import re
import subprocess
import tempfile
from collections import Counter
from importlib.metadata import files
from pathlib import Path
from typing import NamedTuple

import gpuagg
from gpuagg.backends.cupy.layout import VARIANTS, Layout
from gpuagg.backends.cupy.printer import OPTIONS, kernel_source

ARCHITECTURES = (75, 80, 89, 90)

# What CuPy adds to a RawModule's options, apart from folders of headers.
CUPY_OPTIONS = ("--std=c++17", "-ftz=true", "--device-as-default-execution-space")

FLOAT64_OPCODES = ("DADD", "DMUL", "DFMA", "DSETP")


class Resources(NamedTuple):
    registers: int
    stack_bytes: int
    spilled_bytes: int
    static_shared_bytes: int


class Instruction(NamedTuple):
    """`target` is the position that a branch goes to."""

    opcode: str
    conditional: bool
    target: int | None


def source_of(study: str, precision: str) -> str:
    model = gpuagg.Study(study)._checked.problem.model
    return kernel_source(model.flux, model.diffusion, precision)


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


def disassemble(cubin: bytes) -> dict[str, list[Instruction]]:
    tool = next(path.locate() for path in files("nvidia-cuda-nvdisasm") or () if path.stem == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernels.cubin")).write_bytes(cubin)
        text = subprocess.run([tool, "--print-code", path], capture_output=True, text=True, check=True).stdout
    parts = re.split(r"^\.text\.(\w+):", text, flags=re.MULTILINE)
    return {name: _instructions(code) for name, code in zip(parts[1::2], parts[2::2], strict=True)}


def _instructions(code: str) -> list[Instruction]:
    labels, rows = {}, list[tuple[str, ...]]()
    for line in code.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(rows)
        elif row := re.match(r"\s+/\*\w+\*/\s+(@\S+ )?([A-Z0-9]+)(.*)", line):
            rows.append(row.groups(""))
    return [
        Instruction(
            opcode, bool(guard) or "P" in rest, labels[re.findall(r"\.L\w+", rest)[0]] if opcode == "BRA" else None
        )
        for guard, opcode, rest in rows
    ]


def time_loop(code: list[Instruction]) -> range:
    """The widest loop around the exchange of nodes between threads."""
    exchange = max(i for i, row in enumerate(code) if row.opcode in ("BAR", "SHFL"))
    loops = [range(row.target, i + 1) for i, row in enumerate(code) if row.target is not None]
    return max((loop for loop in loops if exchange in loop), key=len)


def usual_step(code: list[Instruction], nodes: int) -> Counter[str]:
    """The opcodes on the shortest way through the time loop that updates the nodes.

    That is a step away from extrema and edges, and not the first of a round. An update is a fused multiply-add.
    """
    loop = time_loop(code)
    ways = {loop.start: {0: Counter[str]()}}
    for i in loop[:-1]:
        opcode, conditional, target = code[i]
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


if __name__ == "__main__":
    main()
