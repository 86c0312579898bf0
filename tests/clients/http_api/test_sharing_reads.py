"""The `delta-sharing` client lists a share, and reads its tables, their old versions and their changes."""

import delta_sharing
import pytest
from delta_sharing.protocol import Schema, Share

from client import bag
from samples import PARTITIONS, TYPES, expected_rows, values_clause
from sharing_offer import FEED, MAPPING, PEOPLE, VECTORS, Offer, refusal_of


@pytest.fixture
def offer(tarn, tmp_path):
    return Offer(tarn, tmp_path)


@pytest.fixture(params=[False, True], ids=["parquet", "delta"])
def form(request):
    """The client's option for each response format in turn."""
    return {"use_delta_format": request.param}


def test_the_client_lists_only_what_is_granted(tarn, offer, tmp_path):
    offer.add_people()
    tarn.run("CREATE TABLE u (n INT)", f"ALTER SHARE {offer.share} ADD TABLE u AS Stock.Items")
    Offer(tarn, tmp_path).add("u")
    client = offer.client()
    assert client.list_shares() == [Share(offer.share)]
    assert [schema.name for schema in client.list_schemas(Share(offer.share))] == ["sales", "stock"]
    assert [table.name for table in client.list_tables(Schema("STOCK", offer.share.upper()))] == ["items"]
    assert [(table.schema, table.name) for table in client.list_all_tables()] == [("sales", "t"), ("stock", "items")]


def test_the_client_reads_a_table_and_its_old_versions(offer, form):
    offer.add_people()
    assert offer.read(**form) == bag(PEOPLE)
    assert offer.read(version=1, **form) == offer.read(timestamp=offer.time_of(1), **form) == bag(PEOPLE[:2])
    assert offer.read(limit=1, **form).total() == 1
    assert refusal_of(offer.read, version=9, **form)[0] == 400
    assert refusal_of(offer.read, timestamp="2001-01-01T00:00:00Z", **form)[0] == 400


def test_the_client_learns_versions_and_metadata(tarn, offer):
    offer.add_people(f"{FEED}, 'team' = 'finance'")
    tarn.run("COMMENT ON TABLE t IS 'Who buys'")
    assert delta_sharing.get_table_version(offer.url()) == 3
    assert delta_sharing.get_table_version(offer.url(), starting_timestamp=offer.time_of(1)) == 1
    metadata = delta_sharing.get_table_metadata(offer.url())
    assert (metadata.description, metadata.configuration) == ("Who buys", {"enableChangeDataFeed": "true"})


def test_the_client_reads_changes(tarn, offer, form, vectors):
    offer.add_people(f"{FEED}, {vectors}")
    tarn.run("UPDATE t SET name = 'bo' WHERE id = 2", "DELETE FROM t WHERE id = 1", "OPTIMIZE t")
    added = [(3, "cy", "insert", 2)]
    updated = [(2, "bob", "update_preimage", 3), (2, "bo", "update_postimage", 3)]
    assert offer.changes(starting_version=2, **form) == bag([*added, *updated, (1, "ana", "delete", 4)])
    assert offer.changes(starting_version=3, ending_version=3, **form) == bag(updated)
    times = {"starting_timestamp": offer.time_of(2), "ending_timestamp": offer.time_of(3)}
    assert offer.changes(**times, **form) == bag(added + updated)


def test_changes_keep_their_partition_values(tarn, offer, form):
    tarn.run(f"CREATE TABLE t (id INT, k STRING) PARTITIONED BY (k) TBLPROPERTIES ({FEED})")
    tarn.run("INSERT INTO t VALUES (1, 'a b'), (2, 'c')", "DELETE FROM t WHERE k = 'c'", "UPDATE t SET k = 'd'")
    offer.add()
    moved = [(1, "a b", "update_preimage", 3), (1, "d", "update_postimage", 3)]
    assert offer.changes(starting_version=2, **form) == bag([(2, "c", "delete", 2), *moved])


def test_changes_need_the_change_feed(offer, form):
    offer.add_people("delta.enableChangeDataFeed = false")
    assert refusal_of(offer.changes, starting_version=1, **form)[0] == 400


def test_an_empty_table_has_its_columns(tarn, offer, form):
    tarn.run("CREATE TABLE t (id INT, name STRING)")
    offer.add()
    frame = delta_sharing.load_as_pandas(offer.url(), **form)
    assert (list(frame.columns), len(frame)) == (["id", "name"], 0)


def test_an_added_column_is_null_in_older_rows(tarn, offer, form):
    offer.add_people()
    tarn.run("ALTER TABLE t ADD COLUMN city STRING", "INSERT INTO t VALUES (4, 'di', 'Oslo')")
    assert offer.read(**form) == bag([*((*row, None) for row in PEOPLE), (4, "di", "Oslo")])
    assert offer.read(version=2, **form) == bag(PEOPLE)


# pandas makes floats of whole numbers that stand beside a NULL, NULL of NaN, and may reorder a struct's fields.
THROUGH_PANDAS = {kind: samples for kind, samples in TYPES.items() if not kind.startswith(("MAP", "STRUCT"))} | {
    "BIGINT": {"-9007199254740992": -(2**53)},
    "FLOAT": {"-1.5": -1.5},
    "DOUBLE": {"0.1": 0.1, "1e308": 1e308},
    "STRUCT<deep:STRUCT<tags:ARRAY<STRING>>>": {"struct(struct(array('x')))": {"deep": {"tags": ["x"]}}},
    "ARRAY<INT>": {"array(1, 3)": [1, 3], "array()": []},
}


@pytest.mark.parametrize("kind", THROUGH_PANDAS)
def test_values_of_each_type_arrive(tarn, offer, kind):
    samples = THROUGH_PANDAS[kind]
    tarn.run(f"CREATE TABLE t (id INT, value {kind})", f"INSERT INTO t {values_clause(kind, samples)}")
    offer.add()
    assert offer.read() == offer.read(use_delta_format=True) == bag(expected_rows(samples))


def test_a_map_arrives(tarn, offer, form):
    tarn.run("CREATE TABLE t AS SELECT map('a', 'x', 'b', NULL) AS value")
    offer.add()
    assert list(delta_sharing.load_as_pandas(offer.url(), **form).value) == [[("a", "x"), ("b", None)]]


@pytest.mark.parametrize("kind", ["STRING", "DECIMAL(20,4)", "BOOLEAN", "DATE"])
def test_partition_values_arrive(tarn, offer, form, kind):
    tarn.run(f"CREATE TABLE t (id INT, k {kind}) PARTITIONED BY (k)")
    tarn.run(f"INSERT INTO t {values_clause(kind, PARTITIONS[kind])}")
    offer.add()
    assert offer.read(**form) == bag(expected_rows(PARTITIONS[kind]))


def test_a_renamed_column_needs_the_delta_format(tarn, offer):
    offer.add_people(MAPPING)
    tarn.run("ALTER TABLE t RENAME COLUMN name TO called")
    assert list(delta_sharing.load_as_pandas(offer.url()).columns) == ["id", "called"]
    assert offer.read() == bag(PEOPLE)
    status, message = refusal_of(offer.read, use_delta_format=False)
    assert (status, "columnMapping" in message) == (400, True)


def test_changes_of_a_mapped_table_need_the_delta_format(tarn, offer):
    offer.add_people(f"{FEED}, {MAPPING}")
    tarn.run("DELETE FROM t WHERE id = 1")
    assert offer.changes(starting_version=3, use_delta_format=True) == bag([(1, "ana", "delete", 3)])
    assert refusal_of(offer.changes, starting_version=3)[0] == 400


def test_a_widened_column_needs_the_delta_format(tarn, offer):
    offer.add_people("delta.enableTypeWidening = true")
    tarn.run("ALTER TABLE t ALTER COLUMN id TYPE BIGINT", "INSERT INTO t VALUES (5000000000, 'di')")
    assert offer.read() == bag([*PEOPLE, (5000000000, "di")])
    assert refusal_of(offer.read, use_delta_format=False)[0] == 400


def test_rows_under_a_vector_are_left_out_or_the_read_is_refused(tarn, offer):
    offer.add_people(VECTORS)
    tarn.run("DELETE FROM t WHERE id = 1")
    assert offer.read() == offer.read(use_delta_format=True) == bag(PEOPLE[1:])
    status, message = refusal_of(offer.read, use_delta_format=False)
    assert (status, "deletionVectors" in message) == (400, True)
    without_the_feature = {"delta-sharing-capabilities": "responseformat=delta"}
    assert offer.ask("query", headers=without_the_feature).status_code == 400
    assert offer.ask("query", json={"startingVersion": 1}).status_code == 400
    assert offer.read(version=2, use_delta_format=False) == bag(PEOPLE)
    tarn.run("REORG TABLE t APPLY (PURGE)")
    assert offer.read(use_delta_format=False) == bag(PEOPLE[1:])


def test_a_large_vector_is_applied(tarn, offer):
    tarn.run(f"CREATE TABLE t TBLPROPERTIES ({VECTORS}) AS SELECT id FROM range(100000)")
    tarn.run("DELETE FROM t WHERE id % 7 = 0 OR id BETWEEN 500 AND 70000")
    offer.add()
    assert offer.read() == bag((n,) for n in range(100000) if n % 7 and not 500 <= n <= 70000)


def test_a_row_under_a_vector_is_not_deleted_twice_in_changes(tarn, offer):
    offer.add_people(f"{FEED}, {VECTORS}")
    tarn.run("DELETE FROM t WHERE id = 1", "TRUNCATE TABLE t")
    expected = [(2, "bob", "delete", 4), (3, "cy", "delete", 4)]
    assert offer.changes(starting_version=4, use_delta_format=True) == bag(expected)
    assert refusal_of(offer.changes, starting_version=4, use_delta_format=False)[0] == 400


def test_a_shallow_clone_is_read_from_the_files_of_its_source(tarn, offer, vectors):
    offer.add_people(vectors)
    tarn.run("DELETE FROM t WHERE id = 1", "CREATE TABLE copy SHALLOW CLONE t", "INSERT INTO copy VALUES (4, 'di')")
    offer.remove("t")
    offer.add("copy")
    assert offer.read("copy") == bag([*PEOPLE[1:], (4, "di")])
    assert offer.read("copy", version=0) == bag(PEOPLE[1:])


def test_a_materialized_view_is_read_as_last_refreshed(tarn, offer):
    offer.add_people()
    tarn.run("CREATE MATERIALIZED VIEW mv AS SELECT id % 2 AS odd, avg(id) AS mean FROM t GROUP BY ALL")
    offer.add("mv")
    tarn.run("INSERT INTO t VALUES (4, 'di')")
    assert offer.read("mv") == bag([(0, 2), (1, 2)])
    tarn.run("REFRESH MATERIALIZED VIEW mv")
    assert offer.read("mv") == bag([(0, 3), (1, 2)])


def test_a_streaming_table_is_read_without_the_keys_that_it_deleted(tarn, offer):
    tarn.run(
        "CREATE TABLE events AS SELECT * FROM VALUES (1, 1, 'put'), (2, 1, 'put'), (1, 2, 'cut') AS e(id, seq, op)",
        """CREATE STREAMING TABLE t FLOW AUTO CDC FROM STREAM(events) KEYS (id)
           APPLY AS DELETE WHEN op = 'cut' SEQUENCE BY seq COLUMNS id""",
    )
    offer.add()
    assert offer.read() == bag([(2,)])


def test_a_share_follows_a_table_and_not_its_name(tarn, offer):
    offer.add_people()
    tarn.run("ALTER TABLE t RENAME TO renamed", "CREATE TABLE t AS SELECT 'private' AS word")
    assert offer.read() == bag(PEOPLE)
    tarn.run("DROP TABLE renamed", "CREATE TABLE renamed AS SELECT 'private' AS word")
    assert offer.client().list_all_tables() == []
    assert refusal_of(offer.read)[0] == 404


def test_without_history_only_the_present_is_served(offer, form):
    offer.add_people(clauses="WITHOUT HISTORY")
    assert offer.read(**form) == bag(PEOPLE)
    assert refusal_of(offer.read, version=1, **form)[0] == 403
    assert refusal_of(offer.read, timestamp=offer.time_of(1), **form)[0] == 403
    assert refusal_of(offer.changes, starting_version=1, **form)[0] == 403
    assert offer.ask("query", json={"startingVersion": 1}).status_code == 403
    assert offer.ask("metadata", params={"version": 1}).status_code == 403


@pytest.mark.parametrize(
    ("properties", "change", "left"),
    [(VECTORS, "DELETE FROM t WHERE id = 1", PEOPLE[1:]), (MAPPING, "ALTER TABLE t DROP COLUMN name", [[1], [2], [3]])],
    ids=["deleted rows", "dropped column"],
)
def test_without_history_files_that_hold_what_is_gone_are_withheld(tarn, offer, properties, change, left):
    offer.add_people(properties, "WITHOUT HISTORY")
    tarn.run(change)
    assert refusal_of(offer.read)[0] == 403
    tarn.run("REORG TABLE t APPLY (PURGE)")
    assert offer.read() == bag(left)
