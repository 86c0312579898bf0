"""Reading a PostgreSQL table through Tarn, beside PostgreSQL's own COPY of it. The client is psql for both."""

import subprocess
from functools import partial

import psycopg

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.engines import Tarn
from benches.postgres import running_postgres
from benches.timing import best_times, seconds_of

ROWS = 1_000_000
BAR = 2.0
# Each column's type, and its value in row `n`, whose hash is `h`.
COLUMNS = {
    "id": ("int8", "n"),
    "quantity": ("int4", "h % 1000"),
    "price": ("numeric(12, 2)", "h % 10000000 / 100.0"),
    "weight": ("float8", "(h % 999983 + 0.5) / 1000"),
    "due": ("date", "DATE '2020-01-01' + CAST(h % 2003 AS int)"),
    "sold": ("timestamptz", "TIMESTAMPTZ '2020-01-01' + h % 100000007 * INTERVAL '1 second'"),
    "paid": ("boolean", "h % 3 > 0"),
    "status": ("text", "(ARRAY['open', 'packed', 'shipped', 'returned'])[h % 4 + 1]"),
    "note": ("text", "CASE WHEN n % 7 > 0 THEN left(md5(CAST(n AS text)), 12 + n % 20) END"),
}
FOREIGN_COPY = "COPY (SELECT * FROM f.public.t) TO STDOUT"
OWN_COPY = "COPY t TO STDOUT"
SUMMARY = """SELECT count(*), sum(id), sum(quantity), sum(price), max(weight), max(due), max(sold), bool_and(paid),
max(status), max(note) FROM {}"""


def run(options: Options) -> Outcome:
    rows = max(round(ROWS * options.scale), 1)
    with running_postgres() as postgres, Tarn.start(options.binary, {}) as tarn:
        report.progress(f"Loading {rows:,} rows into PostgreSQL")
        ours, theirs = tarn.server.psql_line().removeprefix("psql "), postgres.url("postgres")
        peer = _load(theirs, rows)
        login = f"host '127.0.0.1', port '{postgres.port}', user 'admin', password '{postgres.password}'"
        tarn.run(f"CREATE CONNECTION c TYPE postgresql OPTIONS ({login})")
        tarn.run("CREATE FOREIGN CATALOG f USING CONNECTION c OPTIONS (database 'postgres')")

        work = {
            f"{peer}: COPY to the client": partial(_time, theirs, OWN_COPY),
            "Tarn: COPY to the client": partial(_time, ours, FOREIGN_COPY),
            "Tarn: CREATE TABLE AS": partial(_time, ours, "CREATE OR REPLACE TABLE t AS SELECT * FROM f.public.t"),
            "Tarn: every column into one row, without pushdown": partial(
                _time, ours, "SET tarn.pushdown.enabled = false", SUMMARY.format("f.public.t")
            ),
        }
        faults = [] if _lines(ours, FOREIGN_COPY) == _lines(theirs, OWN_COPY) else [f"the rows differ from {peer}'s"]
        times = best_times(list(work.values()), options.rounds)
        if _lines(ours, SUMMARY.format("t")) != _lines(theirs, SUMMARY.format("t")):
            faults.append(f"the new table differs from {peer}'s")

    print(f"{rows:,} rows of {len(COLUMNS)} columns, over loopback: the best of {options.rounds}, warm.\n")
    cells = ([name, f"{best:.3f}", f"{best / times[0]:.2f}"] for name, best in zip(work, times, strict=True))
    print(report.table(["Work", "Seconds", "Ratio"], cells))
    report.setup(
        "Each time includes starting psql and logging in. It discards what it receives.",
        f"Columns: {', '.join(kind for kind, _ in COLUMNS.values())}",
    )
    return Outcome([Comparison(f"{rows:,} rows from PostgreSQL", times[1], f"{peer}'s COPY", times[0], BAR)], faults)


def _load(url: str, rows: int) -> str:
    """Gives the server's name."""
    values = ", ".join(f"CAST({value} AS {kind}) AS {name}" for name, (kind, value) in COLUMNS.items())
    numbers = f"SELECT n, abs(hashint4extended(n, 0) / 2) AS h FROM generate_series(1, {rows}) AS n"
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"CREATE TABLE t AS SELECT {values} FROM ({numbers}) AS numbers")
        # Otherwise the first scans would write hint bits, and a checkpoint could fall among the timed runs.
        connection.execute("VACUUM (FREEZE, ANALYZE) t")
        connection.execute("CHECKPOINT")
        return f"PostgreSQL {connection.info.server_version // 10000}"


def _time(url: str, *statements: str) -> float:
    return seconds_of(lambda: _psql(url, statements, subprocess.DEVNULL))


def _lines(url: str, statement: str) -> list[bytes]:
    return sorted(_psql(url, (statement,), subprocess.PIPE).splitlines())


def _psql(url: str, statements: tuple[str, ...], output: int) -> bytes:
    commands = [f"--command={statement}" for statement in statements]
    flags = ["--no-psqlrc", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1"]
    done = subprocess.run(["psql", *flags, *commands, url], stdout=output, stderr=subprocess.PIPE, check=False)
    if done.returncode:
        raise psycopg.DatabaseError(done.stderr.decode())
    return done.stdout
