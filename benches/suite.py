"""A suite of queries: each answer checked against DuckDB's, then each query timed beside a peer."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import psycopg

from benches import answers, report
from benches.benchmark import Comparison
from benches.engines import DuckDB, Engine, Tarn
from benches.timing import best_times


class Times(NamedTuple):
    ours: float
    theirs: float


@dataclass(frozen=True)
class Race:
    tarn: Engine
    peer: Engine
    times: dict[str, Times]
    faults: list[str]

    def total(self, work: str, bar: float) -> list[Comparison]:
        """The sums, unless no query was timed."""
        if not self.times:
            return []
        ours, theirs = _sums(self.times)
        return [Comparison(work, ours, self.peer.name, theirs, bar)]

    def worst(self, work: str, bar: float) -> list[Comparison]:
        """The query with the highest ratio, unless none was timed."""
        each = [
            Comparison(f"{work} ({name})", ours, self.peer.name, theirs, bar)
            for name, (ours, theirs) in self.times.items()
        ]
        return sorted(each, key=lambda comparison: comparison.ratio)[-1:]

    def print(self, heading: str) -> None:
        print(f"{heading} {len(self.times)} of {len(self.times) + len(self.faults)} answers match DuckDB's.\n")
        print(table(self.tarn.name, self.peer.name, self.times))
        report.setup(*(f"{engine.name}: {engine.description}" for engine in (self.tarn, self.peer)))


def race(
    queries: Mapping[str, str],
    tarn: Tarn,
    peer: Engine,
    reference: DuckDB,
    rounds: int,
    leeway: Mapping[str, float] | None = None,
) -> Race:
    """Each query runs once in each engine before it is timed. A query that Tarn gets wrong is not timed."""
    times, faults = {}, []
    for name, query in queries.items():
        try:
            fault = _check(query, tarn, peer, reference, (leeway or {}).get(name, 0))
            if not fault:
                times[name] = Times(*best_times([partial(tarn.time, query), partial(peer.time, query)], rounds))
        except psycopg.Error as error:
            fault = f"{error.sqlstate}: {error}"
        if fault:
            faults.append(f"{name}: {fault}")
        report.progress(f"{name}: {fault or ', '.join(f'{best:.3f} s' for best in times[name])}")
    return Race(tarn, peer, times, faults)


def table(tarn: str, peer: str, times: Mapping[str, Times]) -> str:
    def cells(ours: float, theirs: float) -> list[str]:
        return [f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"]

    rows = [[name, *cells(*each)] for name, each in times.items()]
    if times:
        rows.append([f"**{cell}**" for cell in ["Sum", *cells(*_sums(times))]])
    return report.table(["Query", tarn, peer, "Ratio"], rows)


def _check(query: str, tarn: Tarn, peer: Engine, reference: DuckDB, leeway: float) -> str | None:
    if isinstance(peer, Tarn):
        if fault := answers.difference(query, peer.run(query), reference.run, leeway):
            return f"{peer.name}: {fault}"
    elif peer is not reference:
        peer.time(query)
    return answers.difference(query, tarn.run(query), reference.run, leeway)


def _sums(times: Mapping[str, Times]) -> Times:
    return Times(*map(sum, zip(*times.values(), strict=True)))
