// node-postgres, which sends each parameter as text of no declared type. test_node.py runs this.

import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { env } from "node:process";
import { after, test } from "node:test";

import pg from "pg";
import Cursor from "pg-cursor";

const pool = new pg.Pool({ connectionString: env.DATABASE_URL, max: 2 });
after(() => pool.end());

async function rows(text, values, name) {
  return (await pool.query({ text, values, name, rowMode: "array" })).rows;
}

test("untyped parameters are read as their columns", async () => {
  await pool.query(`CREATE TABLE typed (id int4, big int8, price numeric(8,2), ok boolean, seen timestamptz,
    raw bytea, tags text[], note text)`);
  const row = [1, "9007199254740993", "-1.50", true, new Date(1709168523456), Buffer.from([0, 255]), ['a,"\\'], null];
  assert.equal((await pool.query("INSERT INTO typed VALUES ($1, $2, $3, $4, $5, $6, $7, $8)", row)).rowCount, 1);
  const query = "SELECT * FROM typed WHERE id = $1 AND seen = $2 AND id = ANY($3) LIMIT $4";
  assert.deepEqual(await rows(query, ["1", row[4], [1, 2], 5]), [row]);
});

test("text comes back as it was sent", async () => {
  for (const text of JSON.parse(env.AWKWARD_TEXTS)) {
    assert.deepEqual(await rows(`SELECT $1, ${pg.escapeLiteral(text)}`, [text]), [[text, text]]);
  }
});

test("a named statement is prepared once and run again", async () => {
  for (const n of [1, 2, 3]) {
    assert.deepEqual(await rows("SELECT count(*) FROM range(9) WHERE id < $1", [n], "below"), [[String(n)]]);
  }
});

test("each statement of a script has its result", async () => {
  const results = await pool.query("CREATE TABLE two (id int4); INSERT INTO two VALUES (1), (2); SELECT * FROM two");
  assert.deepEqual(
    results.map(({ command, rowCount }) => [command, rowCount]),
    [["CREATE", null], ["INSERT", 2], ["SELECT", 2]],
  );
});

test("an error has its code and position, and ends the transaction", async (t) => {
  const client = await pool.connect();
  t.after(() => client.release());
  await client.query("BEGIN");
  await assert.rejects(client.query("SELECT * FROM missing WHERE id = $1", [1]), { code: "42P01", position: "15" });
  await assert.rejects(client.query("SELECT 1"), { code: "25P02" });
  assert.equal((await client.query("COMMIT")).command, "ROLLBACK");
});

test("a cursor reads a few rows at a time", async (t) => {
  const client = await pool.connect();
  t.after(() => client.release());
  const cursor = client.query(new Cursor("SELECT id::int4 AS n FROM range(9) WHERE id > $1 ORDER BY id", [2]));
  assert.deepEqual(await cursor.read(2), [{ n: 3 }, { n: 4 }]);
  assert.deepEqual(await cursor.read(1), [{ n: 5 }]);
  await cursor.close();
  assert.equal((await client.query("SELECT 1")).rowCount, 1);
});
