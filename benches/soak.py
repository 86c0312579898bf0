"""Many connections that read, write and cancel for a long time: no odd error, no lost write, and flat memory."""

import random
import re
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import psycopg

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.engines import Tarn
from benches.server import Server
from benches.timing import resident_mebibytes

SECONDS = 600
CONNECTIONS = 200
# pgbench drops a connection whose statement is cancelled, so these few are driven from here.
CANCELLING = 8
PARTS = 10
UPKEEP_SECONDS = 5
WEIGHTS = {"lookup": 60, "report": 10, "append": 20, "update": 5, "transfer": 5}
SETUP = """CREATE TABLE sales AS SELECT id, id % 100 AS shop, id % 997 AS amount FROM range(1000000);
    CREATE TABLE accounts AS SELECT id, 0L AS balance FROM range(1000);
    CREATE TABLE counters AS SELECT id, 0L AS n FROM range(10);
    CREATE TABLE events (client INT);
    CREATE TABLE transfers (amount BIGINT);
    CREATE TABLE risked (id STRING)"""


@dataclass
class Cancels:
    acknowledged: set[str] = field(default_factory=set)
    errors: list[str] = field(default_factory=list)


def run(options: Options) -> Outcome:
    seconds = max(round(SECONDS * options.scale), PARTS)
    cancels, memory, end = Cancels(), [], time.monotonic() + seconds
    with Tarn.start(options.binary, {}) as tarn, ThreadPoolExecutor(CANCELLING + 2) as pool:
        tarn.run(SETUP)
        load = pool.submit(_pgbench, tarn.server, seconds)
        others = [pool.submit(_cancel, tarn.server, end, cancels) for _ in range(CANCELLING)]
        others.append(pool.submit(_compact, tarn.server, end, cancels))
        while time.monotonic() < end:
            time.sleep(0.5)
            memory.append(resident_mebibytes(tarn.server.pid))
        for other in others:
            other.result()
        done, summary = load.result()
        faults = _lost_writes(tarn, done, cancels.acknowledged)

    errors = Counter(cancels.errors)
    faults += [f"{count} times {error}" for error, count in errors.items() if error not in ("40001", "57014")]
    part = len(memory) // PARTS
    medians = [median(memory[start : start + part]) for start in range(0, part * PARTS, part)]
    print(f"```\n{summary}```\n\nThe cancelling connections: {len(cancels.acknowledged)} writes, and {dict(errors)}.\n")
    print(
        report.table(["Tenth of the run", "Memory, MiB"], ([f"{n + 1}", f"{at:.0f}"] for n, at in enumerate(medians)))
    )
    report.setup(f"{tarn.name}: {tarn.description}")
    return Outcome(
        [Comparison("Memory at the end of the load", medians[-1], "Its middle", medians[4], 1.1, "MiB")], faults
    )


def _pgbench(server: Server, seconds: int) -> tuple[dict[str, int], str]:
    """How many transactions of each script were committed, and the report."""
    scripts = [f"--file={Path(__file__).with_name('pgbench') / name}.sql@{weight}" for name, weight in WEIGHTS.items()]
    command = ["pgbench", "--no-vacuum", f"--client={CONNECTIONS}", f"--time={seconds}", "--protocol=extended"]
    url = server.psql_line().removeprefix("psql ")
    # Any error but 40001 makes it exit with a status of 2.
    summary = subprocess.run([*command, *scripts, url], check=True, stdout=subprocess.PIPE, text=True).stdout
    counts = re.findall(r"^ - (\d+) transactions", summary, re.MULTILINE)
    return dict(zip(WEIGHTS, map(int, counts), strict=True)), summary


def _cancel(server: Server, end: float, cancels: Cancels) -> None:
    with server.connect() as connection:
        while time.monotonic() < end:
            key = random.randbytes(12).hex()
            writes = random.random() < 0.5
            timer = threading.Timer(random.uniform(0, 0.5), connection.cancel_safe)
            timer.start()
            try:
                if writes:
                    connection.execute("INSERT INTO risked VALUES (%s)", [key])
                    cancels.acknowledged.add(key)
                else:
                    connection.execute("SELECT max(hash(id)) FROM range(1000000000000)")
            except psycopg.Error as error:
                cancels.errors.append(error.sqlstate or str(error))
            timer.join()
            time.sleep(random.uniform(0, 2))


def _compact(server: Server, end: float, cancels: Cancels) -> None:
    """A table's snapshot grows with its files, so the load does what a team would do."""
    with server.connect() as connection:
        while time.monotonic() < end:
            time.sleep(UPKEEP_SECONDS)
            for table in ("events", "transfers", "risked"):
                try:
                    connection.execute(f"OPTIMIZE {table}")
                except psycopg.Error as error:
                    cancels.errors.append(error.sqlstate or str(error))


def _lost_writes(tarn: Tarn, done: dict[str, int], acknowledged: set[str]) -> list[str]:
    expected = {
        "SELECT count(*) FROM events": done["append"],
        "SELECT sum(n) FROM counters": done["update"],
        "SELECT count(*) FROM transfers": done["transfer"],
        "SELECT sum(balance) FROM accounts": done["transfer"],
    }
    found = {query: tarn.run(query)[0][0] for query in expected}
    faults = [f"{query} gave {found[query]}, not {count}" for query, count in expected.items() if found[query] != count]
    if sorted(str(key) for (key,) in tarn.run("TABLE risked")) != sorted(acknowledged):
        faults.append("the writes that raced a cancel are not those that were acknowledged")
    return faults
