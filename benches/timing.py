"""Measuring time and memory."""

import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Timed(NamedTuple, Generic[T]):
    result: T
    seconds: float


class Cost(NamedTuple):
    seconds: float
    mebibytes: float

    @classmethod
    def of(cls, laps: Sequence["Cost"]) -> "Cost":
        """The best time and the median peak. A peak can differ twofold between rounds, so the least says little."""
        return cls(min(lap.seconds for lap in laps), median(lap.mebibytes for lap in laps))


def timed(work: Callable[[], T]) -> Timed[T]:
    start = time.perf_counter()
    result = work()
    return Timed(result, time.perf_counter() - start)


def seconds_of(work: Callable[[], object]) -> float:
    return timed(work).seconds


def in_turns(contenders: Sequence[Callable[[], T]], rounds: int) -> list[list[T]]:
    """Each contender's measurements. They take turns, so that a slow spell of the machine falls on all of them."""
    laps = [[measure() for measure in contenders] for _ in range(rounds)]
    return [list(measurements) for measurements in zip(*laps, strict=True)]


def best_times(contenders: Sequence[Callable[[], float]], rounds: int) -> list[float]:
    return [min(times) for times in in_turns(contenders, rounds)]


def peak_mebibytes(pid: int) -> float:
    """The most resident memory that a running process has had. Only Linux tells."""
    return _status_mebibytes(pid, "VmHWM")


def resident_mebibytes(pid: int) -> float:
    return _status_mebibytes(pid, "VmRSS")


def _status_mebibytes(pid: int, key: str) -> float:
    size = re.search(rf"^{key}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)
    if not size:
        raise SystemExit(f"process {pid} has no memory on record")
    return int(size[1]) / 1024
