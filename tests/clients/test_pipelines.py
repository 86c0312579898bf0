"""Pipelines from the command line: random events in random batches under `kill -9`, rival refreshes, and the manual."""

import json
import os
import random
import re
import shutil
import subprocess
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet
import pytest

from benches.workspace import REPOSITORY
from client import Client, bag

SEEDS = [int(seed) for seed in os.environ.get("TARN_SEEDS", "1").split(",")]
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("TARN_")}
BATCHES = 7
CHANGES = "FROM STREAM(events) KEYS (id) APPLY AS DELETE WHEN op = 'D' SEQUENCE BY seq COLUMNS id, a, b"
PIPELINE = f"""
CREATE STREAMING TABLE events AS SELECT * FROM STREAM read_files('${{landing}}', format => 'json',
  schema => 'id INT, op STRING, seq INT, a INT, b INT');
CREATE STREAMING TABLE latest;
APPLY CHANGES INTO latest {CHANGES} APPLY AS TRUNCATE WHEN op = 'T';
CREATE STREAMING TABLE patched TBLPROPERTIES (delta.enableDeletionVectors = false);
APPLY CHANGES INTO patched {CHANGES} APPLY AS TRUNCATE WHEN op = 'T' IGNORE NULL UPDATES;
CREATE STREAMING TABLE history TBLPROPERTIES (delta.enableChangeDataFeed = true);
APPLY CHANGES INTO history {CHANGES} WHERE op <> 'T' STORED AS SCD TYPE 2;
CREATE STREAMING TABLE tracked PARTITIONED BY (a);
APPLY CHANGES INTO tracked {CHANGES} WHERE op <> 'T' IGNORE NULL UPDATES STORED AS SCD TYPE 2 TRACK HISTORY ON a;
CREATE MATERIALIZED VIEW filtered AS SELECT a, b + 1 AS b FROM patched WHERE id % 3 > 0;
CREATE MATERIALIZED VIEW totals AS SELECT a, count(*) AS n, sum(b) AS b FROM history GROUP BY a;
"""
TABLES = ["events", "latest", "patched", "history", "tracked", "filtered", "totals"]
STATEFUL = """
CREATE TEMPORARY VIEW timed AS SELECT * FROM STREAM read_files('${landing}', format => 'json',
  schema => 'id INT, k INT, second INT') WATERMARK timestamp_seconds(second) AS at DELAY OF INTERVAL 10 SECONDS;
CREATE STREAMING TABLE windows AS SELECT unix_seconds(window.start) AS start, k, count(*) AS n, sum(id) AS total
  FROM STREAM(timed) GROUP BY window(at, '20 seconds', '10 seconds'), k;
CREATE STREAMING TABLE sessions AS SELECT k, min(second) AS start, count(DISTINCT id) AS n
  FROM STREAM(timed) GROUP BY session_window(at, '4 seconds'), k;
CREATE STREAMING TABLE pairs AS SELECT a.id AS a, b.id AS b FROM STREAM(timed) a LEFT JOIN STREAM(timed) b
  ON a.k = b.k AND b.at > a.at AND b.at < a.at + INTERVAL 8 SECONDS;
CREATE STREAMING TABLE firsts AS SELECT DISTINCT ON (k) k, id FROM STREAM(timed) ORDER BY k, id;
CREATE STREAMING TABLE totals AS SELECT k, count(*) AS n FROM STREAM(timed) GROUP BY k;
CREATE STREAMING TABLE merged (k INT, n BIGINT);
CREATE FLOW f AS MERGE INTO merged t USING (SELECT k, count(*) AS n FROM STREAM(timed) GROUP BY k) s ON t.k = s.k
  WHEN MATCHED THEN UPDATE SET n = t.n + s.n WHEN NOT MATCHED THEN INSERT *;
"""
STATEFUL_TABLES = ["windows", "sessions", "pairs", "firsts", "totals", "merged"]


def random_events(chance):
    def value():
        return chance.choice([None, 0, 1, 2])

    keys, order = [None, *range(14)], chance.sample(range(1000), 160)
    events = [(chance.choice(keys), chance.choice("UUUUD"), seq, value(), value()) for seq in order]
    events += [(None, "T", chance.randrange(400), None, None) for _ in range(2)]
    events += chance.sample(events, 40)
    chance.shuffle(events)
    return events


def replayed(events, ignores_nulls, truncates):
    """For each key, its values after each event in order; None after a delete."""
    cut = max(seq for _, op, seq, _, _ in events if op == "T") if truncates else 0
    states = defaultdict(list)
    for key, op, seq, *values in sorted({event for event in events if event[1] != "T"}, key=lambda event: event[2]):
        if seq >= cut:
            before = states[key][-1][1] if states[key] else None
            if ignores_nulls and before:
                values = [old if new is None else new for old, new in zip(before, values, strict=True)]
            states[key].append((seq, None if op == "D" else tuple(values)))
    return states


def current_rows(states):
    return [(key, *steps[-1][1]) for key, steps in states.items() if steps and steps[-1][1]]


def versions(states, tracked):
    rows = []
    for key, steps in states.items():
        is_open = False
        for seq, values in steps:
            if is_open and values and values[:tracked] == tuple(rows[-1][1 : 1 + tracked]):
                rows[-1][1:3] = values
                continue
            if is_open:
                rows[-1][4] = seq
            if is_open := bool(values):
                rows.append([key, *values, seq, None])
    return rows


def expected_tables(events):
    patched, history = current_rows(replayed(events, True, True)), versions(replayed(events, False, False), 2)
    groups = defaultdict(list)
    for _, a, b, _, _ in history:
        groups[a].append(b)
    known = {a: [b for b in group if b is not None] for a, group in groups.items()}
    return {
        "events": events,
        "latest": current_rows(replayed(events, False, True)),
        "patched": patched,
        "history": history,
        "tracked": versions(replayed(events, True, False), 1),
        "filtered": [(a, None if b is None else b + 1) for key, a, b in patched if key and key % 3],
        "totals": [(a, len(group), sum(known[a]) if known[a] else None) for a, group in groups.items()],
    }


class Warehouse:
    def __init__(self, binary, folder):
        self.binary, self.folder = binary, folder

    def start(self, *arguments):
        command = [self.binary, *arguments, "--data-dir", "data"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=ENVIRONMENT, text=True, **pipes)

    def run(self, *arguments, status=0):
        with self.start(*arguments) as process:
            output, messages = process.communicate()
        assert process.returncode == status, messages
        return output + messages if status else output

    def run_and_kill(self, chance, *arguments):
        """Kills an update soon after a few of its flows have completed, and says whether it was still running."""
        with self.start(*arguments) as process:
            tables_to_wait_for = chance.randrange(1, 5)
            for line in process.stderr:
                tables_to_wait_for -= "has COMPLETED" in line
                if not tables_to_wait_for:
                    time.sleep(chance.random() / 20)
                    process.kill()
                    break
        return process.returncode < 0

    def rows(self, tables):
        """The rows of tables that hold only numbers."""
        query = " UNION ALL ".join(f"SELECT '{name}' AS name, array(*) AS row FROM {name}" for name in tables)
        found = json.loads(self.run("sql", "--format", "json", "-c", query))
        return {name: bag(row["row"] for row in found if row["name"] == name) for name in tables}

    def tables(self):
        events = json.loads(self.run("sql", "--format", "json", "-c", "SELECT * FROM events"))
        return {"events": bag(list(row.values()) for row in events), **self.rows(TABLES[1:])}


@pytest.mark.parametrize("seed", SEEDS)
def test_batches_and_kills_give_what_one_full_refresh_gives(binary, tmp_path, seed):
    chance, warehouse = random.Random(seed), Warehouse(binary, tmp_path)
    events = random_events(chance)
    (tmp_path / "landing").mkdir()
    (tmp_path / "changes.sql").write_text(PIPELINE)
    refresh = ["pipeline", "run", "changes.sql", "--var", f"landing={tmp_path / 'landing'}"]
    cuts, kills = [0, *sorted(chance.sample(range(1, len(events)), BATCHES - 1)), len(events)], 0
    for batch in range(BATCHES):
        rows = [
            dict(zip(["id", "op", "seq", "a", "b"], it, strict=True)) for it in events[cuts[batch] : cuts[batch + 1]]
        ]
        (tmp_path / "landing" / f"{batch}.json").write_text("\n".join(map(json.dumps, rows)))
        kills += warehouse.run_and_kill(chance, *refresh, *(["--full"] if batch == 2 else []))
        if chance.random() < 0.7:
            warehouse.run(*refresh)
    warehouse.run(*refresh)
    assert kills > 0
    expected = {name: bag(rows) for name, rows in expected_tables(events).items()}
    assert warehouse.tables() == expected
    warehouse.run(*refresh, "--full")
    assert warehouse.tables() == expected


@pytest.mark.parametrize("seed", SEEDS)
def test_state_commits_with_its_rows_under_kills(binary, tmp_path, seed):
    chance, landing, source = random.Random(seed), tmp_path / "landing", tmp_path / "stateful.sql"
    spared, killed = Warehouse(binary, tmp_path / "spared"), Warehouse(binary, tmp_path / "killed")
    for folder in [landing, spared.folder, killed.folder]:
        folder.mkdir()
    source.write_text(STATEFUL)
    refresh, kills = ["pipeline", "run", source, "--var", f"landing={landing}"], 0
    for batch in range(5):
        ids = range(batch * 30, batch * 30 + 30)
        rows = [{"id": n, "k": chance.randrange(6), "second": n + chance.randint(-30, 5)} for n in ids]
        (landing / f"{batch}.json").write_text("\n".join(map(json.dumps, rows)))
        spared.run(*refresh)
        kills += sum(killed.run_and_kill(chance, *refresh) for _ in range(2))
        # Which rows are late depends on where batches end, so this one is finished before the next arrives.
        killed.run(*refresh)
    assert kills > 0
    expected = spared.rows(STATEFUL_TABLES)
    assert all(expected.values())
    assert killed.rows(STATEFUL_TABLES) == expected


def test_vacuum_deletes_state_that_has_expired(tarn):
    tarn.run("CREATE TABLE events AS SELECT 'old' AS name, timestamp_seconds(1) AS at")
    tarn.run("CREATE STREAMING TABLE t AS SELECT DISTINCT * FROM STREAM(events) WATERMARK at DELAY OF INTERVAL 1 HOUR")
    tarn.run("INSERT INTO events VALUES ('new', timestamp_seconds(10000))", "REFRESH TABLE t")
    tarn.vacuum_everything()
    files = [file for file in tarn.location().glob("_state*/**/*.parquet") if "_delta_log" not in file.parts]
    assert re.findall("'(old|new)'", str([pyarrow.parquet.read_table(file).to_pylist() for file in files])) == ["new"]


def test_validate_names_the_place_and_changes_nothing(binary, tmp_path):
    warehouse, source = Warehouse(binary, tmp_path), tmp_path / "my pipeline.sql"
    source.write_text("CREATE LIVE TABLE b AS SELECT * FROM LIVE.a;\nCREATE LIVE TABLE a AS SELECT ${n} AS n")
    listed = warehouse.run("pipeline", "validate", source.name, "--name", "s.p", "--var", "n=1")
    assert re.findall(r"main\.s\.\w", listed) == ["main.s.a", "main.s.b", "main.s.a"]
    assert "my pipeline.sql:2:31: " in warehouse.run("pipeline", "validate", source.name, "--var", "n=m", status=1)
    assert warehouse.run("sql", "--format", "csv", "-c", "SHOW SCHEMAS LIKE 's'").split() == ["databaseName"]


def test_rival_refreshes_take_turns(server, tarn, tmp_path, read):
    [schema] = tarn.column("SELECT current_schema()")
    (tmp_path / "p.sql").write_text("CREATE STREAMING TABLE piped AS SELECT * FROM STREAM(src)")
    tarn.run("CREATE TABLE src (n INT)", "CREATE STREAMING TABLE alone AS SELECT * FROM STREAM(src)")
    tarn.run(f"CREATE PIPELINE p FROM '{tmp_path}'", "CREATE MATERIALIZED VIEW total AS SELECT sum(n) AS n FROM src")

    def insert_and_refresh(first):
        with server.connect() as connection:
            client = Client(connection)
            client.run(f"USE {schema}")
            for n in range(first, first + 4):
                client.run(f"INSERT INTO src VALUES ({n})", "REFRESH TABLE alone", "REFRESH TABLE total")
                client.run("REFRESH PIPELINE p")

    with ThreadPoolExecutor() as pool:
        list(pool.map(insert_and_refresh, [0, 4, 8]))
    for table in ["alone", "piped"]:
        assert sorted(read(tarn.location(table))) == [(n,) for n in range(12)]
    assert list(read(tarn.location("total"))) == [(66,)]
    query = "SELECT details:update_progress.state FROM event_log('p') WHERE event_type = 'update_progress'"
    assert tarn.column(f"{query} ORDER BY timestamp") == ["RUNNING", "COMPLETED"] * 12


def test_other_engines_read_a_target_of_changes(tarn, read):
    tarn.run("CREATE TABLE events AS SELECT id, 1 AS seq FROM range(3)")
    tarn.run("CREATE STREAMING TABLE t FLOW AUTO CDC FROM STREAM(events) KEYS (id) SEQUENCE BY seq")
    tarn.run("INSERT INTO events VALUES (1, 2)", "REFRESH TABLE t")
    assert tarn.rows("SHOW TBLPROPERTIES t (delta.enableDeletionVectors)") == [("delta.enableDeletionVectors", "true")]
    assert sorted(read(tarn.location())) == [(0, 1), (1, 2), (2, 1)]


def test_erased_values_leave_every_file(tarn):
    tarn.run("CREATE TABLE events AS SELECT id, 1 AS seq, 'name ' || id AS name FROM range(3)")
    tarn.run(
        "CREATE STREAMING TABLE t FLOW AUTO CDC FROM STREAM(events) KEYS (id) SEQUENCE BY seq STORED AS SCD TYPE 2"
    )
    tarn.run("DELETE FROM t WHERE id = 1", "REORG TABLE t APPLY (PURGE)")
    tarn.vacuum_everything()
    files = [file for file in tarn.location().rglob("*.parquet") if "_delta_log" not in file.parts]
    names = [re.findall(r"name \d", str(pyarrow.parquet.read_table(file).to_pylist())) for file in files]
    assert [sorted(found) for found in names] == [["name 0", "name 2"]] * 2


def test_a_timeout_stops_every_table(tarn, tmp_path):
    endless = "AS SELECT count(*) AS n FROM range(1000000000000) WHERE hash(id) = 1"
    (tmp_path / "p.sql").write_text(f"CREATE LIVE TABLE a {endless}; CREATE LIVE TABLE b {endless}")
    tarn.run(f"CREATE PIPELINE p FROM '{tmp_path}'", "SET statement_timeout = 3000")
    assert tarn.error("REFRESH PIPELINE p")[0] == "57014"
    tarn.run("RESET statement_timeout")
    assert tarn.column("SELECT query FROM pg_stat_activity WHERE query LIKE 'REFRESH%'") == []
    states = "SELECT coalesce(details:flow_progress.status, details:update_progress.state) FROM event_log('p')"
    # Both ran at once, since neither could have ended.
    assert [state for state in tarn.column(f"{states} ORDER BY timestamp") if state] == ["RUNNING"] * 3 + ["CANCELED"]


def test_the_manuals_walk_through(binary, tmp_path):
    shutil.copytree(REPOSITORY / "examples/medallion", tmp_path / "examples/medallion")
    first, second = re.findall(r"^```sh\n(.*?)^```", (REPOSITORY / "docs/pipelines.md").read_text(), re.M | re.S)

    def lines(commands):
        script = f'set -e; tarn() {{ "$TARN" "$@"; }}\n{commands}'
        environment = {**ENVIRONMENT, "TARN": str(binary), "TARN_FORMAT": "csv"}
        done = subprocess.run(
            ["bash", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    assert lines(first) == ["day,orders,revenue", "2026-03-01,2,52.50", "2026-03-02,1,99.90"]
    later = lines(second)
    assert later[1:3] == ["5,SPRING,", "6,,free"]
    assert later[4:7] == ["standard,1,5", "silver,5,9", "gold,9,"]
    assert ["GROUP_AGGREGATE" in message for message in later[8:]] == [False, False, True, True]
