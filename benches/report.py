"""Reports go to standard output as Markdown, and progress to standard error."""

import os
import platform
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from benches.timing import Cost


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table with labels in its first column and figures in the rest."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *rows])


def costs(by_engine: Mapping[str, Cost]) -> str:
    cells = ([name, f"{cost.seconds:.3f}", f"{cost.mebibytes:.0f}"] for name, cost in by_engine.items())
    return table(["Engine", "Seconds", "Peak memory, MiB"], cells)


def setup(*notes: str) -> None:
    """Ends a benchmark's report with what it ran on."""
    print("".join(f"\n- {note}" for note in [*notes, f"Hardware: {_hardware()}"]))


def _hardware() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{_processor()}, {cores} cores, {memory:.0f} GiB, {platform.system()} {platform.machine()}"


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"^model name\s*: (.+)", details.read_text(), re.MULTILINE) if details.exists() else None
    return model[1] if model else platform.processor() or "unknown processor"
