"""pandas' `to_sql` and `read_sql_table`, through SQLAlchemy."""

import pandas as pd
import pytest
import sqlalchemy as sa

from database import AWKWARD_TEXTS

COUNT = len(AWKWARD_TEXTS)
FRAME = pd.DataFrame(
    {
        "id": range(COUNT),
        "Body": AWKWARD_TEXTS,
        "ratio": [None, *(n / 7 for n in range(1, COUNT))],
        "ok": [n % 2 == 0 for n in range(COUNT)],
        "wall": pd.date_range("2024-02-28 01:02:03", periods=COUNT, unit="us"),
        "moment": pd.date_range("2024-02-28", periods=COUNT, unit="us", tz="UTC"),
    }
)


@pytest.fixture(params=["psycopg", "psycopg2"])
def engine(database, request):
    engine = sa.create_engine(sa.make_url(database.url).set(drivername=f"postgresql+{request.param}"))
    yield engine
    engine.dispose()


def stored(engine):
    return pd.read_sql_table("t", engine).sort_values("id", ignore_index=True)


def test_a_frame_comes_back_as_it_was_sent(engine):
    FRAME.to_sql("t", engine, index=False)
    pd.testing.assert_frame_equal(stored(engine), FRAME)


def test_a_frame_is_appended_and_replaced(engine):
    FRAME[:5].to_sql("t", engine, index=False)
    FRAME[5:].to_sql("t", engine, index=False, if_exists="append", method="multi", chunksize=4)
    pd.testing.assert_frame_equal(stored(engine), FRAME)
    FRAME[["id"]].to_sql("t", engine, index=False, if_exists="replace")
    pd.testing.assert_frame_equal(stored(engine), FRAME[["id"]])


def test_a_frame_is_written_with_its_index(engine):
    """This is the default, and makes pandas send CREATE INDEX."""
    FRAME.to_sql("t", engine)
    pd.testing.assert_frame_equal(stored(engine), FRAME.reset_index())


def test_a_query_is_read_in_chunks(engine):
    query = sa.text("SELECT id FROM range(10) WHERE id >= :least ORDER BY id")
    chunks = pd.read_sql_query(query, engine, params={"least": 5}, chunksize=3)
    assert [chunk["id"].tolist() for chunk in chunks] == [[5, 6, 7], [8, 9]]
