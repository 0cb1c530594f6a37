"""Failures counted by kind, with one example of each, so that a million of them take no room."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gpuagg.status import ADVICE, Failure, Status
from gpuagg.study.sweep import Sweep


@dataclass
class FailureCounts:
    counts: Counter[Status] = field(default_factory=Counter)
    examples: dict[Status, tuple[float, int, str]] = field(default_factory=dict)

    @classmethod
    def of_codes(cls, codes: np.ndarray) -> "FailureCounts":
        """The failures among a store's status codes. A store keeps no causes."""
        tally = cls()
        for status in ADVICE:
            if len(members := np.flatnonzero(codes == status)):
                tally.counts[status] = len(members)
                failure = Failure.of_earlier_run(status)
                tally.examples[status] = failure.rank, int(members[0]), failure.cause
        return tally

    @property
    def total(self) -> int:
        return self.counts.total()

    def add(self, failures: Mapping[int, Failure], offset: int) -> None:
        """Count `failures`, whose keys are relative to the member `offset`."""
        for row, (status, cause, rank) in failures.items():
            self.counts[status] += 1
            self._offer(status, (rank, offset + row, cause))

    def merge(self, other: "FailureCounts") -> None:
        self.counts += other.counts
        for status, example in other.examples.items():
            self._offer(status, example)

    def _offer(self, status: Status, example: tuple[float, int, str]) -> None:
        self.examples[status] = min(self.examples.get(status, example), example)

    def explain(self, sweep: Sweep) -> str:
        """A line for each kind of failure: who failed, why, and what to change."""
        lines = []
        for status, (_, member, cause) in sorted(self.examples.items()):
            who = ""
            if sweep.columns:
                others = self.counts[status] - 1
                who = f"{sweep.name(member)}{f' and {others:,} more' if others else ''}: "
            lines.append(f"{who}{cause} {ADVICE[status]}")
        return "\n".join(lines)
