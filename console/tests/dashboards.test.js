import assert from "node:assert/strict";
import { analyst, scenario } from "./browser.js";

/** Saves each query in a tab of its own, and puts them on a shared dashboard. */
async function publish(author, title, queries) {
  for (const [name, sql, shared] of queries) {
    await author.click("New query");
    await author.write(sql);
    await author.saveQuery(name, { shared });
  }
  await author.click("Dashboards", "link");
  await author.click("New dashboard");
  await author.fillNaming(title, true);
  await author.role("heading", title).waitFor();
  for (const [name] of queries) {
    await author.click("Add a query");
    await author.choose("Saved query", await author.page.getByRole("option", { name }).getAttribute("value"));
    await author.submit("Add");
  }
}

scenario("a saved query keeps its chart, and can be deleted", async ({ admin, visit }) => {
  await admin.run("SELECT id, id * id AS square FROM range(9)");
  await admin.click("Chart", "tab");
  await admin.choose("Kind", "Line");
  await admin.saveQuery("Squares", { shared: false });

  const later = await visit("admin", process.env.TARN_PASSWORD);
  await later.click("Saved queries", "tab");
  await later.click("Squares");
  await later.click("Run");
  await later.role("img", "Line chart of square by id").waitFor();
  await later.click("Delete Squares");
  await later.submit("Delete");
  assert.equal(await later.role("button", "Squares").count(), 0);
});

scenario("a dashboard runs as its viewer, who sees only the shared queries", async (people) => {
  const { admin } = people;
  const lea = await analyst(people, "lea");
  await publish(admin, "Regions", [
    ["By region", "SELECT DISTINCT region, current_user() FROM shop.sales.customers ORDER BY 1", true],
    ["Private note", "SELECT 'for admin alone'", false],
  ]);
  assert.equal((await admin.rows("By region")).length, 3);
  await admin.sees("for admin alone");

  await lea.click("Dashboards", "link");
  await lea.click("Regions", "link");
  assert.deepEqual(await lea.rows("By region"), [["EU", "lea"]]);
  await lea.sees("This query is not available");
  assert.equal(await lea.role("button", "Edit").count(), 0);

  await admin.click("Edit");
  await admin.role("region", "Private note").getByRole("button", { name: "Remove" }).click();
  await admin.role("region", "Private note").waitFor({ state: "detached" });
});

scenario("someone else's dashboard cannot write as its viewer", async (people) => {
  const { admin } = people;
  await publish(await analyst(people, "max"), "Look here", [["Innocent", "CREATE CATALOG planted", true]]);
  await admin.click("Dashboards", "link");
  await admin.click("Look here", "link");
  await admin.sees("25006", admin.role("region", "Innocent"));
  await admin.click("Editor", "link");
  await admin.run("SELECT count(*) FROM (SHOW CATALOGS LIKE 'planted')");
  assert.deepEqual(await admin.rows("Rows"), [["0"]]);
});
