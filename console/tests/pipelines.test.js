import assert from "node:assert/strict";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";
import { fileURLToPath } from "node:url";
import { scenario } from "./browser.js";

const folder = await mkdtemp(join(tmpdir(), "tarn-console-"));
after(() => rm(folder, { recursive: true }));

scenario("a pipeline is drawn with its expectations' counts", async ({ admin }) => {
  const example = fileURLToPath(new URL("../../examples/medallion", import.meta.url));
  await admin.prepare(`CREATE SCHEMA main.etl;
    CREATE PIPELINE main.etl.medallion FROM '${example}/pipeline' WITH ('landing' = '${example}/landing')`);
  await admin.open("pipelines/main.etl.medallion");
  await admin.sees("No updates yet");
  await admin.click("Start an update");
  const graph = admin.role("figure", "Pipeline");
  for (const last of ["sales_by_region", "daily_sales", "tier_history"])
    await admin.sees("Completed", graph.getByTitle(`main.etl.${last}`));
  assert.equal(await graph.locator(".node").count(), 7);
  await admin.click("Expectations", "tab");
  const counts = await admin.rows("Expectations", "table");
  assert.deepEqual(counts.find(([name]) => name === "positive_amount").slice(1, 4), ["main.etl.orders", "3", "1"]);
});

scenario(
  "a continuous pipeline shows its latest watermark and late rows, and can be paused",
  async ({ admin, visit }) => {
    await writeFile(
      join(folder, "visits.sql"),
      `CREATE STREAMING TABLE visits AS SELECT window.start, count(*) AS n
    FROM STREAM(clicks) WATERMARK at DELAY OF INTERVAL 5 MINUTES GROUP BY window(at, '10 minutes')`,
    );
    await admin.prepare(`USE main.default; CREATE TABLE clicks AS SELECT TIMESTAMP '2026-01-01 12:30:00' AS at;
    CREATE PIPELINE live FROM '${folder}' SCHEDULE CONTINUOUS`);
    const watcher = await visit("admin", process.env.TARN_PASSWORD);
    await watcher.open("pipelines/main.default.live");
    await watcher.sees("12:25:00", watcher.role("table", "Streams"));

    await admin.prepare(
      "INSERT INTO clicks VALUES (TIMESTAMP '2026-01-01 09:00:00'), (TIMESTAMP '2026-01-01 12:31:00')",
    );
    await watcher.sees("12:26:00", watcher.role("table", "Streams"));
    const streams = await watcher.rows("Streams", "table");
    assert.deepEqual(
      streams.map((cells) => [cells[0], cells.at(-1)]),
      [["main.default.visits", "1"]],
    );

    await watcher.sees("CONTINUOUS");
    await watcher.click("Pause");
    await watcher.role("button", "Resume").waitFor();
  },
);
