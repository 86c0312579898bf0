"""What a benchmark is given, and what it gives back after printing its own report."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    binary: Path
    scale: float
    rounds: int
    only: tuple[str, ...]
    tables: int
    rate: int
    minutes: float


@dataclass(frozen=True)
class Comparison:
    """Tarn's figure beside a peer's from the same run. Less is better, and `bar` is the most that the ratio may be."""

    work: str
    ours: float
    peer: str
    theirs: float
    bar: float
    unit: str = "s"

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs


@dataclass(frozen=True)
class Outcome:
    comparisons: list[Comparison]
    faults: list[str]

    def held(self, comparison: Comparison) -> bool:
        """No time counts beside a wrong answer."""
        return not self.faults and comparison.ratio <= comparison.bar
