"""An asyncpg pool. asyncpg sends everything in binary, as the types that the server describes."""

import asyncio
from datetime import UTC, date, datetime
from decimal import Decimal

import asyncpg
import pytest

from database import AWKWARD_TEXTS, ENDLESS


@pytest.fixture
def with_pool(database):
    def with_pool(work, size=1):
        async def run():
            async with asyncpg.create_pool(database.url, min_size=size, max_size=size) as pool:
                return await work(pool)

        return asyncio.run(run())

    return with_pool


def test_a_connection_is_reset_when_it_returns_to_the_pool(with_pool):
    async def work(pool):
        async with pool.acquire() as connection:
            pid = connection.get_server_pid()
            await connection.execute("SET TIME ZONE 'Asia/Tokyo'; DECLARE c CURSOR WITH HOLD FOR SELECT 1")
        async with pool.acquire() as connection:
            assert (connection.get_server_pid(), await connection.fetchval("SHOW TimeZone")) == (pid, "UTC")
            with pytest.raises(asyncpg.InvalidCursorNameError):
                await connection.execute("FETCH c")

    with_pool(work)


def test_text_comes_back_as_it_was_sent(with_pool):
    async def work(pool):
        return await asyncio.gather(*(pool.fetchval("SELECT $1", text) for text in AWKWARD_TEXTS))

    assert with_pool(work, size=3) == AWKWARD_TEXTS


def test_values_are_stored_and_matched(with_pool):
    row = (1, 0.1, Decimal("-1.50"), True, b"\0\xff", date(2024, 2, 29), datetime(2024, 2, 29, tzinfo=UTC), [1, None])

    async def work(pool):
        await pool.execute(
            "CREATE TABLE t (a int8, b float8, c numeric(8,2), d boolean, e bytea, f date, g timestamptz, h int4[])"
        )
        assert await pool.execute("INSERT INTO t VALUES ($1, $2, $3, $4, $5, $6, $7, $8)", *row) == "INSERT 0 1"
        # asyncpg knows few array types, and asks pg_catalog about these.
        return await pool.fetchrow("SELECT * FROM t WHERE a = ANY($1) AND f = ANY($2) LIMIT $3", [1], [row[5]], 1)

    assert tuple(with_pool(work)) == row


def test_executemany_and_copy_are_one_commit_each(database, with_pool):
    rows = list(enumerate(AWKWARD_TEXTS))

    async def work(pool):
        await pool.execute("CREATE TABLE t (id int4, body text)")
        await pool.executemany("INSERT INTO t VALUES ($1, $2)", rows)
        assert await pool.copy_records_to_table("t", records=rows) == f"COPY {len(rows)}"

    with_pool(work)
    assert database.admin.rows("SELECT * FROM t ORDER BY id") == sorted(rows * 2)
    assert database.files_by_write() == [1, 1]


def test_a_cursor_in_a_read_only_transaction(with_pool):
    async def work(pool):
        async with pool.acquire() as connection, connection.transaction(readonly=True):
            cursor = await connection.cursor("SELECT id FROM range(10) ORDER BY id")
            await cursor.forward(3)
            return [row["id"] for row in await cursor.fetch(2) + await cursor.fetch(9)]

    assert with_pool(work) == list(range(3, 10))


def test_a_cached_statement_follows_its_table(with_pool):
    async def work(pool):
        await pool.execute("CREATE TABLE t AS SELECT 1 AS id")
        assert dict(await pool.fetchrow("SELECT * FROM t")) == {"id": 1}
        await pool.execute("ALTER TABLE t ADD COLUMN note text")
        assert dict(await pool.fetchrow("SELECT * FROM t")) == {"id": 1, "note": None}

    with_pool(work)


def test_a_timeout_frees_the_connection(with_pool):
    async def work(pool):
        async with pool.acquire() as connection:
            endless = await connection.prepare(ENDLESS)
            with pytest.raises(TimeoutError):
                await endless.fetchval(timeout=1)
            return await connection.fetchval("SELECT 1")

    assert with_pool(work) == 1
