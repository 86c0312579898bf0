"""What INSERT OVERWRITE DIRECTORY writes, as other programs read it."""

import csv
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from client import bag
from database import AWKWARD_TEXTS
from logins import observe
from samples import TYPES, expected_rows, values_clause

TEXTS = [*AWKWARD_TEXTS, " padded ", "a,b;c", "NULL", None]
TYPED = "SELECT 1.50 AS price, DATE'2024-02-29' AS day, TIMESTAMP'2024-02-29 12:00:00.000001' AS at, true AS ok"


@pytest.fixture
def export(tarn, folder):
    def export(using, query):
        """The one file that it leaves."""
        tarn.run(f"INSERT OVERWRITE DIRECTORY '{folder}' USING {using} {query}")
        [file] = folder.iterdir()
        return file

    return export


@pytest.fixture
def texts(tarn):
    tarn.run("CREATE TABLE t (n INT, text STRING)")
    tarn.connection.cursor().executemany("INSERT INTO t VALUES (%s, %s)", list(enumerate(TEXTS)))
    return "SELECT * FROM t ORDER BY n"


@pytest.mark.parametrize("kind", TYPES)
def test_parquet_keeps_each_type(export, kind):
    file = export("PARQUET", f"SELECT * FROM {values_clause(kind, TYPES[kind])} AS v(id, value)")
    rows = [tuple(row.values()) for row in pq.read_table(file).to_pylist(maps_as_pydicts="strict")]
    assert bag(rows) == bag(expected_rows(TYPES[kind]))


@pytest.mark.parametrize("compression", ["zstd", "snappy", "gzip"])
def test_parquet_is_compressed_as_asked(export, compression):
    file = export(f"PARQUET OPTIONS (compression '{compression}')", "SELECT * FROM range(3)")
    assert pq.read_metadata(file).row_group(0).column(0).compression == compression.upper()


@pytest.mark.parametrize("compression", ["none", "gzip", "zstd"])
def test_csv_and_json_keep_awkward_text(tarn, export, texts, compression):
    file = export(f"CSV OPTIONS (header true, compression '{compression}')", texts)
    query = f"FROM read_csv('{file}', header = true, allow_quoted_nulls = false, escape = '\"')"
    assert duckdb.sql(query).fetchall() == list(enumerate(TEXTS))
    assert tarn.rows(f"SELECT * FROM read_files('{file}', emptyValue => '')") == list(enumerate(TEXTS))
    lines = pa.input_stream(export(f"JSON OPTIONS (compression '{compression}')", texts)).read().splitlines()
    assert [json.loads(line).get("text") for line in lines] == TEXTS


def test_csv_has_values_that_others_can_type(export):
    read = duckdb.sql(f"FROM read_csv('{export('CSV OPTIONS (header true)', TYPED)}')").to_arrow_table()
    at = datetime(2024, 2, 29, 12, 0, 0, 1, UTC)
    assert read.to_pylist() == [{"price": Decimal("1.5"), "day": date(2024, 2, 29), "at": at, "ok": True}]


def test_csv_for_spreadsheets_holds_no_formula(tarn, export, folder):
    query = "SELECT * FROM VALUES ('=1+1', -1), ('@SUM(A1)', 2), ('é', 3) AS v(text, n)"
    file = export("CSV OPTIONS (forSpreadsheets true, sep ';', encoding 'UTF-8')", query)
    assert file.read_bytes().startswith(b"\xef\xbb\xbftext;n\r\n")
    with file.open(encoding="utf-8-sig", newline="") as lines:
        assert list(csv.reader(lines, delimiter=";"))[1:] == [["'=1+1", "-1"], ["'@SUM(A1)", "2"], ["é", "3"]]
    [notice] = observe(tarn, f"INSERT OVERWRITE DIRECTORY '{folder}' USING CSV {query}")["notices"]
    assert "forSpreadsheets" in notice


@pytest.mark.parametrize("using", ["CSV", "PARQUET OPTIONS (compression 'none')"])
def test_an_export_that_fails_late_leaves_the_folder_as_it_was(tarn, export, folder, using):
    old = export("CSV", "SELECT 1")
    rows = "SELECT repeat(string(id), 2000) AS filler, 1 / (20000 - id) AS n FROM range(20001)"
    assert tarn.error(f"INSERT OVERWRITE DIRECTORY '{folder}' USING {using} {rows}")[0] == "22012"
    assert list(folder.iterdir()) == [old]
