"""What a tolerance costs on the CPU, inside and outside the kernels, beside an earlier commit."""

import statistics

from benchmarks import baseline
from benchmarks.timing import FEW, threshold_grid
from benchmarks.whole_run import run, timing
from gpuagg.compiler.llvm.loops import Loop

_COMMIT, _MEMBERS = "1c620df", 1536

_CASES: dict[str, dict[str, object]] = {
    "particles, 1e-2": {"solver.tolerance": 1e-2},
    "particles, 1e-3": {"solver.tolerance": 1e-3},
    "finite volumes, 1e-2": {
        "solver": {"scheme": "finite_volume", "tolerance": 1e-2},
        "model.diffusion": "a0 * (u + max(u - uc, 0))",
        "grid.dx": 0.02,
        "time.end": 0.1,
    },
}


def compare(rounds: int) -> None:
    print(f"\nCPU milliseconds for each of {_MEMBERS:,} members that store two diagnostics: medians of {rounds}")
    with baseline.checked_out(_COMMIT) as folder:
        for label, case in _CASES.items():
            changes = threshold_grid(_MEMBERS) | FEW | case
            run(changes | threshold_grid(64))
            whole, outside, ratios = [], [], []
            for _ in range(rounds):
                with timing({"kernels": (Loop, "__call__")}) as seconds:
                    whole.append(run(changes))
                outside.append(whole[-1] - seconds["kernels"])
                if "solver" not in case:
                    ratios.append(whole[-1] / baseline.cpu_seconds(folder, changes, with_kernels=False)[0])
            each, rest = (1e3 * statistics.median(values) / _MEMBERS for values in (whole, outside))
            beside = f"; {', '.join(f'{ratio:.2f}' for ratio in ratios)} of {_COMMIT}" * bool(ratios)
            print(f"{label}: {each:.2f}, of which {rest:.2f} outside the kernels (target 0.3){beside}", flush=True)
