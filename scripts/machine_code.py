"""NVIDIA's machine code: its instructions, and the addresses that neighbouring threads use."""

import re
import subprocess
import tempfile
from functools import reduce
from importlib.metadata import files
from pathlib import Path
from typing import NamedTuple

FLOAT64_OPCODES = ("DADD", "DMUL", "DFMA", "DSETP")

# The instructions whose result fills two registers.
_WRITES_TWO = re.compile(r"LD[A-Z]*(\.E)?\.64|IMAD\.WIDE|F2I.*\.[SU]64|I2F\.F64|D(ADD|MUL|FMA)|CS2R")


class Instruction(NamedTuple):
    """`target` is the position that a branch goes to, and `callee` that of a call.

    `modifiers` and `operands` are the text after the opcode.
    """

    opcode: str
    conditional: bool
    target: int | None
    callee: int | None
    is_guarded: bool
    modifiers: str
    operands: list[str]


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
        if found := re.match(r"([.$][\w$]+):", line):
            labels[found[1]] = len(rows)
        elif row := re.match(r"\s+/\*\w+\*/\s+(@\S+ )?([A-Z0-9]+)(.*)", line):
            rows.append(row.groups(""))
    instructions = []
    for guard, opcode, rest in rows:
        # A call of a local label is a branch too.
        label = next(iter(re.findall(r"\(([.$][\w$]+)\)", rest)), "") if opcode in ("BRA", "CALL") else ""
        target = labels[label] if label.startswith(".") else None
        callee = labels[label] if label.startswith("$") else None
        modifiers, _, listed = rest.removesuffix(";").partition(" ")
        operands = [operand.strip().removesuffix(".reuse") for operand in listed.split(",")]
        instructions.append(
            Instruction(opcode, bool(guard) or "P" in rest, target, callee, bool(guard), modifiers, operands)
        )
    return instructions


# A register's stride is its difference between neighbouring threads, or None if that is unknown. A register that is not
# listed is the same in all threads.
Strides = dict[str, int | None]


def access_kinds(code: list[Instruction]) -> dict[int, str]:
    """Whether each global access has "neighbouring" addresses in neighbouring threads, the "same" one, or "other" ones.

    The thread's index is followed through the integer arithmetic, along all branches.
    """
    before = _strides_from(code, 0, {})
    strides = {i: _stride_of_address(code[i], before[i]) for i in before if code[i].opcode in ("LDG", "STG")}
    return {i: "neighbouring" if stride == 8 else "same" if stride == 0 else "other" for i, stride in strides.items()}


def _strides_from(code: list[Instruction], start: int, strides: Strides) -> dict[int, Strides]:
    """The strides before each instruction that is reached from the `start`, which has these."""
    before: dict[int, Strides] = {start: strides}
    pending = [start]
    while pending:
        i = pending.pop()
        row = code[i]
        after = _after(row, before[i]) if row.callee is None else _after_call(code, row.callee, before[i])
        ends = (row.target is not None or row.opcode in ("EXIT", "RET")) and not row.conditional
        for j in ([] if row.target is None else [row.target]) + ([] if ends or i + 1 == len(code) else [i + 1]):
            merged = _merged(before[j], after) if j in before else after
            if merged != before.get(j):
                before[j] = merged
                pending.append(j)
    return before


def _after_call(code: list[Instruction], callee: int, strides: Strides) -> Strides:
    inside = _strides_from(code, callee, strides)
    return reduce(_merged, [inside[i] for i in inside if code[i].opcode == "RET"] or [strides])


def _merged(one: Strides, other: Strides) -> Strides:
    return {name: one.get(name, 0) if one.get(name, 0) == other.get(name, 0) else None for name in one | other}


def _stride_of_address(row: Instruction, strides: Strides) -> int | None:
    return strides.get(re.findall(r"\[(R\w+)", " ".join(row.operands))[0], 0)


def _after(row: Instruction, strides: Strides) -> Strides:
    """The strides after an instruction. Neighbours are taken to share the high half of a 64-bit integer."""
    written = [name for name in row.operands[: 1 + (row.opcode == "SHFL")] if re.fullmatch(r"R\d+", name)]
    if not written:
        return strides
    stride = _stride_of_result(row, strides)
    changes = {written[0]: stride}
    if _WRITES_TWO.match(row.opcode + row.modifiers):
        changes[f"R{int(written[0][1:]) + 1}"] = 0 if stride is not None else None
    after = {name: value for name, value in (strides | changes).items() if value != 0}
    return _merged(strides, after) if row.is_guarded else after


def _stride_of_result(row: Instruction, strides: Strides) -> int | None:
    if row.opcode == "S2R":
        return int(row.operands[1] == "SR_TID.X")
    texts = [text for text in row.operands[1:] if not re.fullmatch(r"!?U?P\w", text)]
    found = [strides.get(next(iter(re.findall(r"\bR\d+", text)), ""), 0) for text in texts]
    if all(stride == 0 for stride in found):
        return 0
    if None in found:
        return None
    if ".X" in row.modifiers:
        return 0
    signed = [(stride or 0) * (-1 if text[0] == "-" else 1) for text, stride in zip(texts, found, strict=True)]
    a, b, c, *_ = *signed, 0, 0
    constant = [int(text, 16) if re.fullmatch(r"-?0x\w+", text) else None for text in (*texts, "", "")]
    if row.opcode in ("MOV", "IADD3"):
        return a + b + c
    if row.opcode == "IMAD" and "HI" not in row.modifiers and not b and (not a or constant[1] is not None):
        return a * (constant[1] or 0) + c
    if row.opcode == "LEA" and "HI" not in row.modifiers and constant[2] is not None:
        return (a << constant[2]) + b
    if row.opcode == "SHF" and row.modifiers == ".L.U32" and constant[1] is not None:
        return a << constant[1]
    return a if row.opcode == "SEL" and a == b else None
