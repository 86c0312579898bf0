import assert from "node:assert/strict";

import { analyst, scenario } from "./browser.js";

function drop({ page }, name, text) {
  return page.evaluate(
    ([name, text]) => {
      const dataTransfer = new DataTransfer();
      dataTransfer.items.add(new File([text], name));
      document.querySelector("main").dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
    },
    [name, text],
  );
}

scenario("a dropped file becomes a table, once its dates are settled", async ({ admin }) => {
  await admin.open("catalog/main/default");
  await admin.role("tab", "Contents").waitFor();
  await drop(admin, "Club Members.csv", "name;joined\nZoë;03/04/2024\n");
  await admin.sees("ambiguous");
  assert.ok(await admin.role("button", "Create table").isDisabled());
  await admin.choose("Dates and numbers", "en-GB");
  assert.deepEqual(await admin.rows("Preview"), [["Zoë", "2024-04-03"]]);
  await admin.submit("Create table");
  assert.deepEqual(await admin.rows("Sample rows"), [["Zoë", "2024-04-03"]]);
  assert.match(admin.page.url(), /catalog\/main\/default\/club_members/);
});

scenario("an admin views a masked table and a query as another user, beside the reason", async ({ admin }) => {
  await admin.open("catalog/shop/sales/customers?tab=view-as");
  await admin.choose("View as", "eva");
  const seen = (await admin.rows("Rows as eva")).map(([, , email, region]) => `${email} ${region}`);
  assert.deepEqual([...new Set(seen)], ["***@example.org EU"]);
  const reasons = admin.role("complementary", "Why eva sees this");
  for (const text of ["own_region(region)", "hide_email(email)", "through eu_analysts", "'***'"])
    await admin.sees(text, reasons);

  await admin.click("Editor", "link");
  await admin.choose("View as", "sam");
  await admin.run("SELECT * FROM shop.sales.products");
  await admin.sees("sam may not read");
  await admin.choose("View as", "eva");
  await admin.run("SELECT DISTINCT region FROM shop.sales.order_details");
  assert.deepEqual(await admin.rows("Rows"), [["EU"]]);
  for (const text of ["own_region(region)", "Dynamic view"]) await admin.sees(text, reasons);

  await admin.choose("View as", "Myself");
  await admin.run(
    "SELECT user_identity.email FROM system.access.audit WHERE action_name = 'viewAs' AND request_params.user = 'sam'",
  );
  assert.deepEqual(await admin.rows("Rows"), [["admin"]]);
});

scenario("an analyst gets no View as, and no file sizes of a protected table", async (people) => {
  const noor = await analyst(people, "noor");
  await noor.open("catalog/shop/sales/customers?tab=files");
  await noor.page.getByRole("alert").waitFor();
  assert.equal(await noor.role("tab", "View as").count(), 0);
  await noor.click("Access", "tab");
  await noor.sees("You see only the grants that apply to you.");
});

scenario("a table shows its tags, grants, policies, changed rows, files and lineage", async ({ admin }) => {
  await admin.prepare(`CREATE SCHEMA main.bank; USE main.bank;
    CREATE TABLE cards (id INT, card STRING, notes MAP<STRING, INT>);
    INSERT INTO cards VALUES (1, 'a', NULL), (2, 'b', map('x', 1));
    UPDATE cards SET card = 'c' WHERE id = 2;
    CREATE TABLE copied AS SELECT id FROM cards;
    ALTER TABLE cards ALTER COLUMN card SET TAGS ('pii' = 'card');
    GRANT SELECT ON SCHEMA main.bank TO sam;
    CREATE FUNCTION hide(card STRING) RETURN '..';
    CREATE POLICY hidden ON SCHEMA main.bank COLUMN MASK hide TO sam
    FOR TABLES MATCH COLUMNS has_tag('pii') AS c ON COLUMN c`);
  await admin.click("Catalog", "link");
  await admin.role("searchbox", "Find a table").fill("bank.cards");
  await admin.role("treeitem", "cards").waitFor();
  for (const key of ["End", "Enter"]) await admin.role("tree", "Catalog").press(key);
  await admin.sees("pii: card");
  await admin.click("Access", "tab");
  assert.deepEqual(await admin.rows("Grants", "table"), [["sam", "SELECT", "Schema main.bank"]]);
  await admin.sees("main.bank.hide");
  await admin.click("History", "tab");
  assert.deepEqual(await admin.rows("Changed rows"), [
    ["delete", "2", "b", '{"x":1}'],
    ["insert", "2", "c", '{"x":1}'],
  ]);
  await admin.click("Files", "tab");
  assert.deepEqual(
    (await admin.rows("Files", "table")).map((file) => file[1]),
    ["2"],
  );
  await admin.click("Lineage", "tab");
  await admin.role("figure", "Lineage").getByRole("link", { name: "copied" }).click();
  assert.deepEqual(await admin.rows("Column lineage", "table"), [["id", "main.bank.cards.id"]]);
});

scenario("a version's rows come from the change feed where there is one", async ({ admin }) => {
  await admin.open("catalog/shop/sales/customers?tab=history");
  await admin.click("3");
  const changes = (await admin.rows("Changed rows")).map(([type, id]) => `${type} ${id}`);
  assert.deepEqual(changes, ["delete 7", "update_preimage 8", "update_postimage 8", "insert 201"]);
});

scenario(
  "HTML in a name, comment, tag, cell or error stays text, and SQL in a name stays a name",
  async ({ admin }) => {
    const html = "<img src=x onerror=alert(1)>";
    const name = "<i>`;--'?#%";
    const table = `main.default.\`${name.replace("`", "``")}\``;
    const staysText = async () => {
      await admin.sees(html, admin.page.locator("main > :last-child"));
      assert.equal(await admin.page.locator("main :is(img, i)").count(), 0);
    };
    await admin.prepare(`CREATE TABLE ${table} COMMENT '${html}' AS SELECT '${html}' AS \`${html}\`;
    ALTER TABLE ${table} SET TAGS ('${html}' = 'tag')`);
    await admin.run(`SELECT raise_error('${html}')`);
    await staysText();
    await admin.open("catalog/main/default");
    await admin.click(name, "link");
    await admin.sees(`${html}: tag`);
    assert.equal((await admin.rows("Columns", "table"))[0][0], html);
    await staysText();
    await admin.click("Sample", "tab");
    assert.deepEqual(await admin.rows("Sample rows"), [[html]]);
    await staysText();
    await admin.click("History", "tab");
    assert.deepEqual(await admin.rows("Changed rows"), [["insert", html]]);
    await admin.click("History", "link");
    await admin.page
      .getByRole("row", { name: /raise_error/ })
      .getByRole("button")
      .click();
    await staysText();
  },
);
