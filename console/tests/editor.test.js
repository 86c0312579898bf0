import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { scenario } from "./browser.js";

/** How many pixels of a chart have a colour, as its series do and its axes do not. */
function colouredPixels(canvas) {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((_, at) => at % 4 === 0 && data[at + 3] > 100 && Math.abs(data[at] - data[at + 2]) > 80).length;
}

scenario("a query runs, and is drawn as each kind of chart", async ({ admin }) => {
  await admin.run("SELECT region, count(*) AS orders FROM shop.sales.customers VERSION AS OF 1 GROUP BY 1 ORDER BY 1");
  assert.deepEqual(await admin.rows("Rows"), [
    ["APAC", "40"],
    ["EU", "80"],
    ["US", "80"],
  ]);
  await admin.click("Chart", "tab");
  for (const kind of ["Bar", "Line", "Scatter"]) {
    await admin.choose("Kind", kind);
    const chart = admin.role("img", `${kind} chart of orders by region`);
    await admin.page.waitForFunction(colouredPixels, await chart.elementHandle());
  }
});

scenario("tables and columns are completed from the catalog", async ({ admin }) => {
  const { keyboard } = admin.page;
  await admin.write("SELECT  FROM shop.sales.");
  await keyboard.type("`prod");
  await admin.page.getByRole("option", { name: /^products/ }).click();
  await keyboard.type("` p");
  await keyboard.press("Escape");
  await keyboard.press("Home");
  for (const _ of "SELECT ") await keyboard.press("ArrowRight");
  await keyboard.type("p.cat");
  await admin.page.getByRole("option", { name: /^category/ }).click();
  assert.equal(await admin.role("textbox", "SQL").textContent(), "SELECT p.category FROM shop.sales.`products` p");
});

scenario("an error is marked where it is, until the text changes", async ({ admin }) => {
  await admin.run("SELECT '🏔🏔🏔';\nSELECT id, nonsense FROM shop.sales.products");
  const mark = admin.page.locator(".cm-lintRange-error");
  assert.equal(await mark.textContent(), "nonsense");
  assert.match(await admin.page.getByRole("alert").textContent(), /nonsense.*42703.*Line 2/s);
  await admin.click("Line 2");
  await admin.page.keyboard.type("1 AS ");
  await mark.waitFor({ state: "detached" });
});

scenario("the statement at the cursor runs alone, and its error is marked in it", async ({ admin }) => {
  await admin.write("SELECT 1 / 0;\nSELECT missing");
  await admin.page.keyboard.press("ControlOrMeta+Shift+Enter");
  assert.equal(await admin.page.locator(".cm-lintRange-error").textContent(), "missing");
});

scenario("cancel stops the statement on the server, and the tab goes on", async ({ admin }) => {
  await admin.write("SELECT 1; SELECT max(sha2(CAST(id AS STRING), 256)) AS endless FROM range(1000000000000)");
  await admin.click("Run");
  await admin.role("combobox", "Statement").waitFor();
  await admin.click("Cancel");
  await admin.sees("The statement was canceled");
  await admin.run("SELECT execution_status FROM system.query.history WHERE statement_text LIKE 'SELECT max(sha2%'");
  assert.deepEqual(await admin.rows("Rows"), [["CANCELED"]]);
});

scenario("each tab has its own session", async ({ admin }) => {
  await admin.prepare("USE shop.default; CREATE TEMPORARY VIEW mine AS SELECT 7; BEGIN");
  await admin.sees("In a transaction");
  assert.equal(await admin.role("combobox", "Schema").inputValue(), "shop.default");
  await admin.click("New query");
  await admin.run("SELECT * FROM mine");
  await admin.sees("42P01");
  await admin.click("Query 1", "tab");
  await admin.run("SELECT 1 / 0");
  await admin.run("ROLLBACK; CREATE OR REPLACE TEMPORARY VIEW mine AS SELECT 8");
  await admin.run("SELECT * FROM mine");
  assert.deepEqual(await admin.rows("Rows"), [["8"]]);
  assert.equal(await admin.page.getByText("In a transaction").count(), 0);
  await admin.choose("Schema", "main.default");
  await admin.run("SELECT current_catalog(), * FROM mine");
  assert.deepEqual(await admin.rows("Rows"), [["main", "8"]]);
});

scenario(
  "of 100,000 rows only those in view are drawn, and the keyboard reaches and sorts them all",
  async ({ admin }) => {
    await admin.run("SELECT id, concat('row ', id) AS label FROM range(100001) ORDER BY id");
    await admin.sees("100,000 rows");
    await admin.sees("More rows were left out");
    const grid = admin.role("grid", "Rows");
    await grid.press("Control+End");
    await admin.sees("row 99999", grid);
    assert.ok((await admin.rows("Rows")).length < 100);
    for (const key of ["Control+Home", "ArrowUp", "Enter", "Enter"]) await grid.press(key);
    await admin.sees("row 99998", grid.locator("[aria-rowindex='3']"));
  },
);

scenario("numbers sort by value, even where a double cannot tell them apart", async ({ admin }) => {
  await admin.run("SELECT * FROM VALUES (9007199254740993), (10), (NULL), (9007199254740992), (-3), (9)");
  await admin.page.getByRole("columnheader").click();
  assert.deepEqual((await admin.rows("Rows")).flat(), [
    "NULL",
    "-3",
    "9",
    "10",
    "9007199254740992",
    "9007199254740993",
  ]);
});

scenario("in a CSV file or on the clipboard, text stays text and numbers stay numbers", async ({ admin }) => {
  await admin.run(`SELECT '=1+1' AS \`@name\`, -5 AS n, '-5' AS s, 'a,"b"\\nç' AS q, '' AS e, NULL AS z`);
  const [download] = await Promise.all([admin.page.waitForEvent("download"), admin.click("CSV")]);
  assert.equal(
    await readFile(await download.path(), "utf8"),
    `\uFEFF'@name,n,s,q,e,z\r\n'=1+1,-5,'-5,"a,""b""\nç","",\r\n`,
  );

  await admin.page.context().grantPermissions(["clipboard-read"]);
  for (const key of ["Shift+ArrowRight", "ControlOrMeta+c"]) await admin.role("grid", "Rows").press(key);
  assert.equal(await admin.page.evaluate(() => navigator.clipboard.readText()), "'=1+1\t-5");
});

scenario("the history draws a plan, with the files that a scan skipped", async ({ admin }) => {
  await admin.prepare("CREATE TABLE main.default.parts PARTITIONED BY (p) AS SELECT id, id % 4 AS p FROM range(100)");
  await admin.run("SELECT sum(id) AS one_part FROM main.default.parts WHERE p = 1");
  await admin.click("History", "link");
  await admin.page
    .getByRole("row", { name: /one_part/ })
    .getByRole("button")
    .click();
  await admin.sees("25 rows · 1 file read · 3 skipped", admin.role("figure", "Plan"));
});
