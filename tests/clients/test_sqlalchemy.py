"""SQLAlchemy's reflection and its own statements, over both psycopgs."""

from datetime import UTC, datetime
from decimal import Decimal

import pytest
import sqlalchemy as sa

from database import AWKWARD_TEXTS, SHOP


@pytest.fixture(params=["psycopg", "psycopg2"])
def engine(database, request):
    engine = sa.create_engine(sa.make_url(database.url).set(drivername=f"postgresql+{request.param}"))
    yield engine
    engine.dispose()


def test_names_are_inspected(database, engine):
    database.admin.run(*SHOP)
    inspector = sa.inspect(engine)
    assert (engine.dialect.server_version_info[0], inspector.default_schema_name) == (15, "default")
    assert inspector.get_schema_names() == ["default", "information_schema"]
    assert sorted(inspector.get_table_names()) == ["customers", "orders"]
    assert inspector.get_view_names("default") == ["big_orders"]
    assert "amount > " in inspector.get_view_definition("big_orders")
    assert (inspector.has_table("orders"), inspector.has_table("missing")) == (True, False)
    assert inspector.get_materialized_view_names() == inspector.get_sequence_names() == inspector.get_enums() == []


def test_tables_are_reflected(database, engine):
    database.admin.run(*SHOP)
    metadata = sa.MetaData()
    metadata.reflect(engine, views=True)
    orders, customers = metadata.tables["orders"], metadata.tables["customers"]
    assert [(column.name, column.type.compile(engine.dialect), column.nullable) for column in orders.c] == [
        ("id", "BIGINT", False),
        ("customer_id", "INTEGER", True),
        ("amount", "NUMERIC(10, 2)", True),
        ("placed", "TIMESTAMP WITH TIME ZONE", True),
        ("tags", "TEXT[]", True),
    ]
    assert [(column.identity, column.server_default) for column in orders.c] == [(None, None)] * 5
    assert (orders.primary_key.name, orders.primary_key.columns.keys()) == ("orders_pk", ["id"])
    assert orders.c.customer_id.references(customers.c.id)
    assert {constraint.name for constraint in orders.constraints} == {"orders_pk", "orders_customer", "positive"}
    assert (customers.comment, customers.c.name.comment) == ("Who buys", "In full")
    assert metadata.tables["big_orders"].c.keys() == ["id", "amount"]


def test_a_declared_table_is_made_filled_queried_and_dropped(engine):
    notes = sa.Table(
        "notes",
        sa.MetaData(),
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("body", sa.String(100), comment="it's a \\ note"),
        sa.Column("price", sa.Numeric(8, 2)),
        sa.Column("seen", sa.DateTime(timezone=True)),
    )
    rows = [(n, text, Decimal("1.50"), datetime(2024, 2, 29, tzinfo=UTC)) for n, text in enumerate(AWKWARD_TEXTS)]
    with engine.begin() as connection:
        notes.metadata.create_all(connection)
        connection.execute(notes.insert(), [dict(zip(notes.c.keys(), row, strict=True)) for row in rows])
    with engine.begin() as connection:
        ordered = sa.select(notes).order_by(notes.c.id)
        assert connection.execute(ordered).all() == rows
        assert connection.execute(ordered.limit(2).offset(1)).all() == rows[1:3]
        assert connection.execute(ordered.execution_options(yield_per=4)).all() == rows
        assert connection.execute(notes.update().where(notes.c.id.in_([0, 1])).values(price=None)).rowcount == 2
        assert sa.inspect(connection).get_columns("notes")[1]["comment"] == "it's a \\ note"
        notes.metadata.drop_all(connection)
    assert not sa.inspect(engine).has_table("notes")


def test_literals_are_written_into_the_statement(engine):
    with engine.connect() as connection:
        for text in AWKWARD_TEXTS:
            assert connection.scalar(sa.select(sa.literal(text, literal_execute=True))) == text
