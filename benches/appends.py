"""Whether a commit slows down as the table's log grows."""

from statistics import mean, median

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.engines import Tarn

APPENDS = 2000
PARTS = 10


def run(options: Options) -> Outcome:
    part = max(round(APPENDS * options.scale / PARTS), 1)
    rows = [(n, f"event {n}") for n in range(part * PARTS)]
    with Tarn.start(options.binary, {}) as tarn:
        tarn.run("CREATE TABLE events (id BIGINT, note STRING)")
        report.progress(f"Appending {len(rows):,} rows")
        times = [tarn.time(f"INSERT INTO events VALUES ({n}, '{note}')") * 1000 for n, note in rows]
        found = tarn.run("SELECT id, note FROM events ORDER BY id")

    parts = {f"{start + 1:,} to {start + part:,}": times[start : start + part] for start in range(0, len(rows), part)}
    print(f"{len(rows):,} INSERTs of one row into a new table, each its own commit, in milliseconds.\n")
    cells = ([name, *(f"{figure(each):.2f}" for figure in (mean, median, max))] for name, each in parts.items())
    print(report.table(["Appends", "Mean", "Median", "Slowest"], cells))
    report.setup(f"{tarn.name}: {tarn.description}")
    work, peer = f"Last {part:,} of {len(rows):,} appends", f"Tarn, first {part:,}"
    comparison = Comparison(work, mean(times[-part:]), peer, mean(times[:part]), bar=1.5, unit="ms")
    return Outcome([comparison], [] if found == rows else ["the table does not hold the rows that were appended"])
