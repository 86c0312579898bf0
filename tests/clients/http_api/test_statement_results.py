"""The rows that the Statement Execution API gives: their spelling, chunks, limits and formats."""

import csv
import io
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from databricks.sdk.errors import NotFound
from databricks.sdk.service.sql import Disposition, Format

from callers import Http
from database import AWKWARD_TEXTS

NOON = datetime(2026, 1, 31, 12, tzinfo=UTC)
# An expression: its type's text and name, its value as text, and its value in Arrow.
VALUES = {
    "true": ("BOOLEAN", "BOOLEAN", "true", True),
    "1Y": ("TINYINT", "BYTE", "1", 1),
    "1S": ("SMALLINT", "SHORT", "1", 1),
    "1": ("INT", "INT", "1", 1),
    "9007199254740993": ("BIGINT", "LONG", "9007199254740993", 9007199254740993),
    "1.5F": ("FLOAT", "FLOAT", "1.5", 1.5),
    "1e20": ("DOUBLE", "DOUBLE", "1.0E20", 1e20),
    "double('-inf')": ("DOUBLE", "DOUBLE", "-Infinity", float("-inf")),
    "1.50": ("DECIMAL(3,2)", "DECIMAL", "1.50", Decimal("1.50")),
    "'naïve'": ("STRING", "STRING", "naïve", "naïve"),
    "X'00FF'": ("BINARY", "BINARY", "AP8=", b"\x00\xff"),
    "DATE'2026-01-31'": ("DATE", "DATE", "2026-01-31", date(2026, 1, 31)),
    "TIMESTAMP'2026-01-31 12:00:00'": ("TIMESTAMP", "TIMESTAMP", "2026-01-31T12:00:00.000Z", NOON),
    "TIMESTAMP_NTZ'2026-01-31 12:00:00.000001'": (
        "TIMESTAMP_NTZ",
        "TIMESTAMP",
        "2026-01-31T12:00:00.000001",
        NOON.replace(tzinfo=None, microsecond=1),
    ),
    "NULL": ("VOID", "NULL", None, None),
    "array(1, NULL)": ("ARRAY<INT>", "ARRAY", "[1,null]", [1, None]),
    "array()": ("ARRAY<VOID>", "ARRAY", "[]", []),
    "map('k', array('v'))": ("MAP<STRING,ARRAY<STRING>>", "MAP", '{"k":["v"]}', [("k", ["v"])]),
    "named_struct('a', 1, 'B', map(1, 'one'))": (
        "STRUCT<A:INT,B:MAP<INT,STRING>>",
        "STRUCT",
        '{"a":1,"B":{"1":"one"}}',
        {"a": 1, "B": [(1, "one")]},
    ),
}
MANY = 50_000
COUNTING = f"SELECT id FROM range({MANY}) ORDER BY id"


def arrow_table(parts):
    return pa.concat_tables(pa.ipc.open_stream(part).read_all() for part in parts)


def numbers_in(parts, form):
    match form:
        case Format.JSON_ARRAY:
            return [int(number) for part in parts for [number] in json.loads(part)]
        case Format.CSV:
            return [int(row["id"]) for row in csv.DictReader(io.StringIO(b"".join(parts).decode()))]
    return arrow_table(parts)["id"].to_pylist() if parts else []


@pytest.mark.parametrize("expression", VALUES)
def test_each_type_has_its_spelling(admin, expression):
    text, name, spelled, in_arrow = VALUES[expression]
    query = f"SELECT if(id = 0, {expression}, NULL) AS v FROM range(2) ORDER BY id"
    response = admin.succeed(query)
    [column] = response.manifest.schema.columns
    assert (column.name, column.position, column.type_name.value) == ("v", 0, name)
    assert column.type_text.upper().replace(" ", "") == text
    assert response.result.data_array == [[spelled], [None]]
    assert arrow_table(admin.downloads(query, format=Format.ARROW_STREAM))["v"].to_pylist() == [in_arrow, None]


@pytest.mark.parametrize(
    ("expression", "name", "spelled"),
    [
        ("INTERVAL '1 02:03:04' DAY TO SECOND", "INTERVAL", "1 02:03:04"),
        ("INTERVAL '1-2' YEAR TO MONTH", "INTERVAL", "1-2"),
        ("""parse_json('{"a": [1]}')""", "STRING", '{"a":[1]}'),
    ],
)
def test_intervals_and_variants_are_text_and_come_in_arrow_too(admin, expression, name, spelled):
    response = admin.succeed(f"SELECT {expression}")
    assert response.manifest.schema.columns[0].type_name.value == name
    assert spelled in response.result.data_array[0][0]
    assert arrow_table(admin.downloads(f"SELECT {expression}", format=Format.ARROW_STREAM)).num_rows == 1


def test_a_decimal_states_its_digits(admin):
    [column] = admin.succeed("SELECT CAST(1 AS DECIMAL(20, 4))").manifest.schema.columns
    assert (column.type_precision, column.type_scale) == (20, 4)


def test_a_result_without_rows_has_its_columns(admin):
    response = admin.succeed("SELECT 1 AS a, 2 AS a WHERE false")
    assert [column.name for column in response.manifest.schema.columns] == ["a", "a"]
    assert (response.manifest.total_row_count, response.manifest.total_chunk_count) == (0, 0)
    assert not response.result.data_array


def test_chunks_follow_one_another_as_the_manifest_says(admin):
    response = admin.succeed(COUNTING)
    manifest, chunks = response.manifest, list(admin.chunks(response))
    assert (manifest.total_row_count, manifest.truncated) == (MANY, False)
    assert manifest.total_chunk_count == len(chunks) > 1
    assert [row for chunk in chunks for row in chunk.data_array] == [[str(n)] for n in range(MANY)]
    found = [(index, int(chunk.data_array[0][0]), len(chunk.data_array)) for index, chunk in enumerate(chunks)]
    for told in [chunks, manifest.chunks]:
        assert [(chunk.chunk_index, chunk.row_offset, chunk.row_count) for chunk in told] == found
    assert admin.http.get(chunks[0].next_chunk_internal_link).json() == chunks[1].as_dict()
    with pytest.raises(NotFound):
        admin.statements.get_statement_result_chunk_n(response.statement_id, len(chunks))


@pytest.mark.parametrize("form", Format)
def test_external_links_hold_every_row(admin, form):
    assert numbers_in(admin.downloads(COUNTING, format=form), form) == list(range(MANY))


@pytest.mark.parametrize("form", Format)
@pytest.mark.parametrize(("limit", "truncated"), [(0, True), (8192, True), (MANY - 1, True), (MANY, False)])
def test_a_row_limit_says_whether_it_cut_anything(admin, form, limit, truncated):
    manifest = admin.succeed(COUNTING, row_limit=limit, format=form, disposition=Disposition.EXTERNAL_LINKS).manifest
    assert (manifest.total_row_count, manifest.truncated) == (limit, truncated)


def test_a_row_limit_ends_an_endless_query_and_does_not_cut_a_write(admin, tarn):
    assert len(admin.rows("SELECT id FROM range(1000000000000)", row_limit=3)) == 3
    tarn.run("CREATE TABLE t (n BIGINT)")
    admin.succeed("INSERT INTO t SELECT * FROM range(10)", row_limit=0)
    assert tarn.column("SELECT count(*) FROM t") == [10]


@pytest.mark.parametrize("form", Format)
def test_a_byte_limit_keeps_whole_rows_from_the_start(admin, form):
    parts = admin.downloads(COUNTING, format=form, byte_limit=200_000)
    numbers = numbers_in(parts, form)
    assert sum(map(len, parts)) <= 200_000
    assert 0 < len(numbers) < MANY
    assert numbers == list(range(len(numbers)))


def test_a_byte_limit_is_kept_to_the_byte(admin):
    whole = admin.succeed("VALUES (1), (2)").manifest.total_byte_count
    manifests = [admin.succeed("VALUES (1), (2)", byte_limit=limit).manifest for limit in [whole, whole - 1]]
    assert [(manifest.total_row_count, manifest.truncated) for manifest in manifests] == [(2, False), (1, True)]


def test_csv_quotes_what_it_must_and_tells_null_from_the_word(admin, tarn):
    texts = [*AWKWARD_TEXTS, "a,b"]
    tarn.run("CREATE TABLE t (n INT, text STRING)")
    tarn.connection.cursor().executemany("INSERT INTO t VALUES (%s, %s)", list(enumerate(texts)))
    [body] = admin.downloads("SELECT text AS `a,b` FROM t ORDER BY n", format=Format.CSV)
    assert list(csv.reader(io.StringIO(body.decode(), newline=""))) == [["a,b"], *([text] for text in texts)]
    assert admin.downloads("SELECT NULL AS a, 'null' AS b", format=Format.CSV) == [b'a,b\nnull,"null"\n']


def test_a_link_that_was_altered_is_refused(admin, url):
    [link] = admin.succeed("SELECT 1", disposition=Disposition.EXTERNAL_LINKS).result.external_links
    assert datetime.fromisoformat(link.expiration) > datetime.now(UTC)
    start, signed = link.external_link.rsplit("/", 1)
    for place in [0, len(signed) // 2, len(signed) - 3]:
        altered = signed[:place] + ("A" if signed[place] != "A" else "B") + signed[place + 1 :]
        assert Http(url).get(f"{start}/{altered}").status_code == 403


@pytest.mark.usefixtures("people")
@pytest.mark.parametrize("form", Format)
@pytest.mark.parametrize(
    "query",
    [
        "TABLE people",
        "SELECT * FROM people WHERE id > 10 LIMIT 5",
        "SELECT struct(*), array(card, note), map(id, home) FROM people",
        "SELECT collect_list(struct(*)), max(home.street), min(note) FROM people",
    ],
)
def test_no_hidden_value_is_anywhere_in_the_bytes(admin, ana, form, query):
    assert b"secret" in b"".join(admin.downloads(query, format=form))
    sent = b"".join(ana.downloads(query, format=form))
    assert b"a name that all may see" in sent
    assert b"secret" not in sent
