import assert from "node:assert/strict";
import { analyst, scenario } from "./browser.js";

scenario("a wrong password is refused, and a token logs in", async ({ admin, visit }) => {
  await admin.prepare("CREATE TOKEN FOR eva");
  const cells = (await admin.rows("Rows"))[0];
  const column = (await admin.page.locator("[role=columnheader] strong").allTextContents()).indexOf("token");

  const stranger = await visit();
  await stranger.logIn("admin", "not the password");
  await stranger.page.getByRole("alert").waitFor();
  await stranger.click("Use a token");
  await stranger.page.getByLabel("Token").fill(cells[column]);
  await stranger.click("Log in");
  await stranger.run("SELECT current_user()");
  assert.deepEqual(await stranger.rows("Rows"), [["eva"]]);
  assert.equal(await stranger.page.evaluate(() => document.cookie), "");
});

scenario("a draft survives a reload and an expired login, but not logging out", async (people) => {
  const ida = await analyst(people, "ida");
  await ida.write("SELECT 'my draft'");
  await ida.page.reload();
  await ida.sees("my draft");

  await ida.page.context().clearCookies();
  await ida.open("history");
  await ida.logIn("ida", "correct horse");
  await ida.click("Editor", "link");
  await ida.sees("my draft");

  await ida.click("Log out");
  await ida.role("button", "Log in").waitFor();
  assert.deepEqual(await ida.page.evaluate(() => Object.keys(localStorage)), []);
});

scenario("the theme follows the system until another is chosen", async ({ admin }) => {
  await admin.page.emulateMedia({ colorScheme: "dark" });
  await admin.click("Light theme");
  await admin.page.reload();
  await admin.role("button", "Dark theme").waitFor();
  assert.equal(await admin.page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(255, 255, 255)");
});
