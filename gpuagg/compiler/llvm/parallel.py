"""Tell LLVM that the turns of a loop are independent.

It would otherwise test at run time whether the arrays overlap, and take rows of one array for overlapping ones.
"""

from typing import NamedTuple

from llvmlite import ir


class _Node(NamedTuple):
    """A reference to metadata. llvmlite cannot make the distinct nodes that are needed here."""

    number: int

    def get_reference(self) -> str:
        return f"!{self.number}"


class ParallelLoop:
    """One loop's marks. `header` is the block that tests whether it goes on."""

    def __init__(self, number: int) -> None:
        self._accesses, self._identity = _Node(2 * number), _Node(2 * number + 1)
        self.header: object = None

    def mark_access(self, instruction: ir.Instruction) -> None:
        instruction.set_metadata("llvm.access.group", self._accesses)

    def mark_jump_back(self, instruction: ir.Instruction) -> None:
        instruction.set_metadata("llvm.loop", self._identity)

    def __str__(self) -> str:
        accesses, identity = self._accesses.get_reference(), self._identity.get_reference()
        return (
            f"{accesses} = distinct !{{}}\n"
            f'{identity} = distinct !{{{identity}, !{{!"llvm.loop.parallel_accesses", {accesses}}}}}'
        )


class ModuleWithParallelLoops(ir.Module):
    def __init__(self) -> None:
        super().__init__()
        self._loops: list[ParallelLoop] = []

    def add_parallel_loop(self) -> ParallelLoop:
        self._loops.append(ParallelLoop(len(self._loops)))
        return self._loops[-1]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *map(str, self._loops)])
