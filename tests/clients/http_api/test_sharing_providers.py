"""Tarn as the recipient of a provider that is not Tarn: one that is old, different, broken or down."""

import json
import struct
import zlib
from itertools import count

import pytest

from logins import observe
from sharing_mock import HEAD, METADATA, TABLE, mock_provider, ndjson, parquet
from sharing_offer import unique


@pytest.fixture
def mock():
    with mock_provider() as mock:
        yield mock


def creation(catalog, mock):
    return f"CREATE CATALOG {catalog} USING DELTASHARING LOCATION '{mock.url}' WITH CREDENTIAL (bearerToken 'hush')"


@pytest.fixture
def catalog(tarn, mock):
    name = unique("c")
    tarn.run(creation(name, mock))
    yield name
    tarn.run(f"DROP CATALOG {name}")


@pytest.fixture
def query(catalog):
    return f"SELECT id FROM {catalog}.s.t ORDER BY id"


def delta_head():
    features = ["deletionVectors"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features}
    return [{"protocol": {"deltaProtocol": protocol}}, {"metaData": {"deltaMetadata": METADATA}}]


def delta_line(file, **more):
    add = {"path": file["url"], "size": file["size"], "partitionValues": {}, "modificationTime": 0, "dataChange": True}
    return {"file": {"id": file["id"], "deletionVectorFileId": "v", "deltaSingleAction": {"add": add | more}}}


def vector_of(position):
    """A deletion vector of one row, as Delta's protocol frames it in a file: its size, its bitmap and its checksum."""
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + struct.pack("<IIHHIH", 12346, 1, 0, 0, 16, position)
    return struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))


def test_the_parquet_format_is_read_and_files_get_no_token(tarn, mock, query):
    assert tarn.column(query) == [1, 2, 3]
    sent = {(path.startswith("/files"), token) for path, token in mock.requests}
    assert sent == {(False, "Bearer hush"), (True, None)}


def test_changes_in_the_parquet_format_are_read(tarn, mock, catalog):
    added, removed = {"version": 1, "timestamp": 1000}, {"version": 2, "timestamp": 2000}
    mock.answer(*HEAD, {"remove": mock.file("b", [7]) | removed}, {"add": mock.file("b", [7]) | added}, verb="changes")
    columns = "id, _change_type, _commit_version, unix_millis(_commit_timestamp)"
    changes = tarn.rows(f"SELECT {columns} FROM table_changes('{catalog}.s.t', 1) ORDER BY 3")
    assert changes == [(7, "insert", 1, 1000), (7, "delete", 2, 2000)]


def test_a_listing_is_followed_over_its_pages(tarn, mock, catalog):
    def page(query):
        name, token = ("Second", "") if query == "pageToken=more" else ("t", "more")
        return ndjson([{"items": [{"schema": "d", "name": name}], "nextPageToken": token}])

    mock.routes["/shares/s/all-tables"] = page
    assert [row[1] for row in tarn.rows(f"SHOW TABLES IN {catalog}.s")] == ["second", "t"]


def test_vectors_are_fetched_from_their_url(tarn, mock, query):
    first, second = vector_of(0), vector_of(1)
    mock.routes["/files/v"] = b"\x01" + first + second
    vector = {"storageType": "p", "pathOrInlineDv": f"{mock.url}/files/v?s=1", "sizeInBytes": len(first) - 8}
    files = {1: mock.file("a", [1, 2, 3]), 1 + len(first): mock.file("b", [4, 5, 6])}
    lines = [delta_line(file, deletionVector=vector | {"offset": at, "cardinality": 1}) for at, file in files.items()]
    mock.answer(*delta_head(), *lines)
    assert tarn.column(query) == [2, 3, 4, 6]


def test_an_expired_url_is_asked_for_again(tarn, mock, query):
    file, answers = mock.file("a", [1, 2, 3]), count()
    mock.routes[f"{TABLE}/query"] = lambda _: ndjson(
        [*HEAD, {"file": file | {"url": f"{file['url']}?{next(answers)}"}}]
    )
    mock.routes["/files/a"] = lambda signature: (403, b"") if signature == "0" else parquet([1, 2, 3])
    assert tarn.column(query) == [1, 2, 3]


@pytest.mark.parametrize(
    "answer", [(403, b""), (404, b""), (500, b""), b"PAR1", b"x" * 9999], ids=lambda it: str(it)[:9]
)
def test_a_file_that_cannot_be_had_fails_the_query_without_showing_its_url(tarn, mock, query, answer):
    mock.routes["/files/a"] = answer
    told = observe(tarn, query)
    assert (told["state"] in {"58030", "XX001"}, mock.url in str(told)) == (True, False), told


@pytest.mark.parametrize("spell", ["file://{}", "{}", "../../..{}"])
def test_no_answer_can_name_a_file_of_this_machine(tarn, mock, query, tmp_path, spell):
    (local := tmp_path / "local.parquet").write_bytes(parquet([9]))
    file = mock.file("b", [9]) | {"url": spell.format(local)}
    vector = {"pathOrInlineDv": file["url"], "offset": 1, "sizeInBytes": 34, "cardinality": 1}
    for lines in [
        [*HEAD, {"file": file}],
        [*delta_head(), delta_line(file)],
        *([*delta_head(), delta_line(mock.file("a", [1]), deletionVector=vector | {"storageType": it})] for it in "pu"),
    ]:
        mock.answer(*lines)
        state, message = tarn.error(query)
        assert (state, "URL" in message) == ("58030", True)


NONSENSE = {
    "nothing": b"",
    "a page": b"<html>Sign in</html>",
    "an array": b"[1]\n",
    "no metadata": ndjson(HEAD[:1]),
    "half a line": ndjson(HEAD) + b'{"file": {"id": "a", "ur',
    "a file without a URL": ndjson([*HEAD, {"file": {"id": "a", "size": 1}}]),
    "an error at the end": ndjson([*HEAD, {"endStreamAction": {"errorMessage": "out of memory"}}]),
    "a further page": ndjson([*HEAD, {"endStreamAction": {"nextPageToken": "more"}}]),
    "a newer protocol": ndjson([{"protocol": {"minReaderVersion": 9}}, HEAD[1]]),
    "a broken schema": ndjson([HEAD[0], {"metaData": METADATA | {"schemaString": "{"}}]),
    "a fault": (500, json.dumps({"message": "on fire"}).encode()),
}


@pytest.mark.parametrize("what", NONSENSE)
def test_nonsense_fails_the_query(tarn, mock, query, what):
    mock.routes[f"{TABLE}/query"] = NONSENSE[what]
    assert tarn.error(query)[0] in {"58030", "0A000", "XX001"}


def test_an_answer_that_lacks_its_promised_last_line_is_not_taken_for_a_smaller_table(tarn, mock, query):
    mock.extra_headers["delta-sharing-capabilities"] = "responseformat=parquet;includeendstreamaction=true"
    assert tarn.error(query)[0] == "58030"
    mock.answer(*HEAD, {"file": mock.file("a", [1, 2, 3])}, {"endStreamAction": {}})
    assert tarn.column(query) == [1, 2, 3]


def test_a_table_with_broken_columns_does_not_break_listings(tarn, mock, catalog):
    mock.routes[f"{TABLE}/metadata"] = NONSENSE["a broken schema"]
    tarn.run(f"REFRESH FOREIGN CATALOG {catalog}")
    listed = f"SELECT column_name FROM system.information_schema.columns WHERE table_catalog = '{catalog}'"
    assert tarn.column(f"{listed} AND table_name = 't'") == ["id"]


@pytest.mark.parametrize(
    ("answer", "state"),
    [((401, b""), "42501"), (b"<html>", "58030"), (b"[1]", "58030"), (b'{"items": [{}]}', "58030")],
    ids=str,
)
def test_no_catalog_is_made_of_a_provider_that_does_not_list_its_shares(tarn, mock, answer, state):
    mock.routes["/shares"], name = answer, unique("c")
    assert tarn.error(creation(name, mock))[0] == state
    assert name not in tarn.column("SHOW CATALOGS")


def test_while_a_provider_is_down_its_tables_are_listed_but_not_read(tarn, mock, catalog, query):
    assert tarn.column(query) == [1, 2, 3]
    mock.stop()
    listed = observe(tarn, f"SHOW TABLES IN {catalog}.s")
    assert ([row[1] for row in listed["rows"]], "may be out of date" in listed["notices"][0]) == (["t"], True)
    state, message = tarn.error(query)
    assert (state, message.startswith("the provider cannot be reached")) == ("58030", True)
