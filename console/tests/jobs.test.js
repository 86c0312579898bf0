import assert from "node:assert/strict";
import { scenario } from "./browser.js";

const task = (visitor, name) => visitor.role("figure", "Tasks").getByTitle(name, { exact: true });

scenario("a run is drawn with its attempts and errors, and is repaired", async ({ admin, visit }) => {
  await admin.prepare(`USE main.default; CREATE TABLE rates AS SELECT 0 AS rate;
    CREATE JOB nightly
      TASK extract FOR EACH ROW OF 'SELECT 7 AS n' AS 'SELECT :n'
      TASK divide AFTER extract RETRIES 1 BACKOFF 0 SECONDS AS 'SELECT 1 / rate FROM rates'
      TASK report AFTER divide AS 'SELECT 1'`);
  const operator = await visit("admin", process.env.TARN_PASSWORD);
  await operator.open("jobs/main.default.nightly");
  await operator.sees("No runs yet");
  await operator.click("Run now");
  await operator.sees("Skipped", task(operator, "report"));
  assert.match(await task(operator, "divide").textContent(), /2 attempts.*Failed/);
  await operator.sees("by zero", operator.role("complementary", "Attempts of divide"));
  await task(operator, "extract").click();
  await operator.sees('{"n":7}', operator.role("complementary", "Attempts of extract"));

  await admin.prepare("UPDATE rates SET rate = 1");
  await operator.click("Repair");
  await operator.sees("Succeeded", task(operator, "report"));
  await operator.sees("Succeeded", operator.role("table", "Runs"));
  assert.deepEqual(
    (await operator.rows("Runs", "table")).map((cells) => cells.slice(3, 5)),
    [["admin", "1"]],
  );
});

scenario("a run is canceled, and a schedule is paused and resumed", async ({ admin }) => {
  await admin.prepare(`CREATE JOB main.default.stuck SCHEDULE EVERY 3 DAYS
    TASK waiting RETRIES 1 BACKOFF 1 HOUR AS 'SELECT 1 / 0'`);
  await admin.open("jobs/main.default.stuck");
  await admin.click("Run now");
  await admin.sees("Running", admin.role("table", "Runs"));
  await admin.click("Run now");
  await admin.sees("55006");
  await admin.click("Cancel");
  await admin.sees("Cancelled", admin.role("table", "Runs"));

  await admin.sees("EVERY 3 DAYS");
  await admin.click("Pause");
  await admin.sees("Paused");
  await admin.click("Resume");
  await admin.sees("· next");
});
