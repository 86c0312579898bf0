"""A join of two tables that are bucketed alike runs bucket by bucket, and gives the rows of any other join."""

import pytest
from pyiceberg.transforms import BucketTransform

import iceberg_deletes as deletes
from client import bag
from iceberg_tables import append, create, data_files, plan, register
from logins import guest

# Keys repeat, some are NULL, each side has keys that the other lacks, and the right side leaves buckets empty.
LEFT = [(None if n % 11 == 0 else n % 40, n) for n in range(120)]
RIGHT = [(3, 0), (3, 1), (4, 2), (39, 3), (99, 4), (None, 5)]
JOINS = ["INNER", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI"]


def define(client, name, rows, partitions, kind="BIGINT"):
    """An Iceberg table with two files in most of its partitions, and its twin in Delta."""
    client.run(f"CREATE TABLE {name} (id {kind}, n INT) USING ICEBERG PARTITIONED BY ({partitions})")
    for half in (rows[::2], rows[1::2]):
        client.run(f"INSERT INTO {name} VALUES {', '.join(map(str, half)).replace('None', 'NULL')}")
    copy_to_delta(client, name)


def copy_to_delta(client, *names):
    client.run(*(f"CREATE TABLE delta_{name} AS SELECT * FROM {name}" for name in names))


def join(kind="INNER", on="a.id = b.id"):
    return f"SELECT * FROM {{0}}l a {kind} JOIN {{0}}r b ON {on}"


def assert_as_on_delta(client, query, by_bucket=None):
    """`{0}` stands before each table's name. Without `by_bucket`, either plan will do."""
    assert bag(client.rows(query.format(""))) == bag(client.rows(query.format("delta_"))), query
    if by_bucket is not None:
        steps = plan(client, query.format(""))
        assert ("Buckets" in steps) == by_bucket, steps
        assert not (by_bucket and "Repartition" in steps), steps


@pytest.fixture
def alike(tarn):
    define(tarn, "l", LEFT, "bucket(8, id)")
    define(tarn, "r", RIGHT, "bucket(8, id)")


def test_each_kind_of_join(tarn, alike):
    for kind in JOINS:
        assert_as_on_delta(tarn, join(kind), by_bucket=True)


def test_more_conditions_and_filters_that_skip_buckets(tarn, alike):
    for query in (
        join(on="b.id = a.id AND a.n > b.n"),
        join("FULL", "a.id = b.id AND a.n = b.n"),
        join("LEFT", "a.id = b.id AND b.id = 3"),
        f"{join()} WHERE a.id IN (3, 39)",
    ):
        assert_as_on_delta(tarn, query, by_bucket=True)


def test_joins_that_must_see_null_keys_or_other_buckets(tarn, alike):
    for query in (
        join("FULL", "a.id <=> b.id"),
        "SELECT * FROM {0}l WHERE id NOT IN (SELECT id FROM {0}r)",
        "SELECT * FROM {0}l WHERE id NOT IN (SELECT id FROM {0}r WHERE n < 5)",
        "SELECT id, id IN (SELECT id FROM {0}r) FROM {0}l",
        f"{join('LEFT')} AND b.id = 1000",
    ):
        assert_as_on_delta(tarn, query)


def test_what_lies_above_the_join(tarn, alike):
    for query in (
        "SELECT b.id, count(*) FROM {0}l a LEFT JOIN {0}r b ON a.id = b.id GROUP BY b.id",
        "SELECT id, count(*) FROM {0}l FULL JOIN {0}r USING (id) GROUP BY id",
        "SELECT a.n, count(*) OVER (PARTITION BY b.id) FROM {0}l a LEFT JOIN {0}r b ON a.id = b.id",
        f"{join()} JOIN {{0}}l c ON c.id = b.id",
        f"{join()} FULL JOIN delta_l c ON c.id = b.id",
        f"{join()} ORDER BY a.n, b.n LIMIT 3",
    ):
        assert_as_on_delta(tarn, query)


def test_a_join_on_anything_else_does_not_qualify(tarn, alike):
    for on in ("a.id = b.n", "a.n = b.n", "a.id + 1 = b.id", "a.id = b.id OR a.n = b.n"):
        assert_as_on_delta(tarn, join(on=on), by_bucket=False)


@pytest.mark.parametrize(
    ("partitions", "kind", "by_bucket"),
    [
        ("truncate(2, n), bucket(8, id)", "BIGINT", True),
        ("bucket(5, id)", "BIGINT", False),
        ("bucket(4, id)", "BIGINT", False),
        ("bucket(8, n)", "BIGINT", False),
        ("truncate(8, id)", "BIGINT", False),
        ("bucket(8, id)", "INT", None),
        ("bucket(8, id)", "DECIMAL(9,2)", False),
        ("bucket(8, id)", "STRING", False),
    ],
)
def test_which_layouts_are_alike(tarn, partitions, kind, by_bucket):
    define(tarn, "l", LEFT, "bucket(8, id)")
    define(tarn, "r", RIGHT, partitions, kind)
    assert_as_on_delta(tarn, join("FULL"), by_bucket)


def test_pyicebergs_buckets_with_deletes_meet_tarns(tarn, folder):
    table = create(folder, {"id": "long", "n": "int"}, LEFT, partition_by=[("bucket[8]", "id")])
    deletes.commit(table, *(deletes.position_deletes(table, {file: [0]}) for file in data_files(table)))
    register(tarn, table, "l")
    copy_to_delta(tarn, "l")
    define(tarn, "r", RIGHT, "bucket(8, id)")
    assert_as_on_delta(tarn, join("FULL"), by_bucket=True)


def test_files_from_before_the_buckets_do_not_qualify(tarn, folder):
    table = create(folder, {"id": "long", "n": "int"}, LEFT[:60], partition_by=[("bucket[3]", "id")])
    table.update_spec().remove_field("id_bucket").add_field("id", BucketTransform(8), "eight").commit()
    append(table, LEFT[60:])
    register(tarn, table, "l")
    copy_to_delta(tarn, "l")
    define(tarn, "r", RIGHT, "bucket(8, id)")
    assert_as_on_delta(tarn, join("FULL"), by_bucket=False)


def test_a_masked_key_is_joined_by_its_masked_value(server, tarn, alike):
    with guest(server, tarn) as ana:
        tarn.run(
            "CREATE FUNCTION blur(id BIGINT) RETURN id % 2 + 3",
            *(f"ALTER TABLE {name} ALTER COLUMN id SET MASK blur" for name in ("l", "delta_l")),
            f"GRANT SELECT ON SCHEMA {ana.schema} TO {ana.name}",
        )
        assert_as_on_delta(ana, join("FULL"), by_bucket=False)
