// Headless Chromium on a running demo server. TARN_URL names the server, and TARN_PASSWORD is admin's password.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before, test } from "node:test";
import { chromium } from "playwright-core";

const { TARN_URL, TARN_PASSWORD, CHROMIUM, PATH } = process.env;
const PATIENCE_MS = 120_000;

let browser;

before(async () => {
  assert.ok(TARN_URL && TARN_PASSWORD, "Set TARN_URL and TARN_PASSWORD, or run tests/clients/test_console.py.");
  const executablePath =
    CHROMIUM ??
    PATH.split(delimiter)
      .map((folder) => join(folder, "chromium"))
      .find(existsSync);
  assert.ok(executablePath, "Install chromium, or set CHROMIUM to a browser.");
  browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
});

after(() => browser?.close());

/** One person at a browser of their own. */
class Visitor {
  constructor(page) {
    this.page = page;
  }

  role(role, name) {
    return this.page.getByRole(role, { name, exact: true });
  }

  click(name, role = "button") {
    return this.role(role, name).click();
  }

  choose(name, option) {
    return this.role("combobox", name).selectOption(option);
  }

  /** Fails unless the text comes to be on show. */
  sees(text, within = this.page) {
    return within.getByText(text).first().waitFor();
  }

  open(route) {
    return this.page.goto(`${TARN_URL}/#/${route}`);
  }

  async logIn(user, password) {
    await this.page.getByLabel("User").fill(user);
    await this.page.getByLabel("Password").fill(password);
    await this.click("Log in");
  }

  async write(sql) {
    await this.role("textbox", "SQL").press("ControlOrMeta+a");
    await this.page.keyboard.insertText(sql);
  }

  /** Runs SQL in the editor, and waits for its end. */
  async run(sql) {
    await this.write(sql);
    const sent = this.page.waitForRequest((request) => request.postData()?.includes(JSON.stringify(sql)));
    await this.click("Run");
    await sent;
    await this.page.locator(".progress[aria-busy=false]").waitFor({ state: "attached" });
  }

  /** Runs SQL that must succeed. */
  async prepare(sql) {
    await this.run(sql);
    assert.deepEqual(await this.page.getByRole("alert").allTextContents(), []);
  }

  /** The text of the cells that a grid or a table has drawn. */
  async rows(name, role = "grid") {
    await this.role(role, name).getByRole("row").nth(1).waitFor();
    return this.role(role, name).evaluate((element) =>
      [...element.querySelectorAll("[role=row], tr")]
        .slice(1)
        .map((row) => [...row.querySelectorAll("[role=gridcell], td")].map((cell) => cell.textContent)),
    );
  }

  async saveQuery(name, { shared }) {
    await this.click("Save");
    await this.fillNaming(name, shared);
  }

  async fillNaming(name, shared) {
    const dialog = this.page.getByRole("dialog");
    await dialog.getByLabel("Name").fill(name);
    await dialog.getByLabel("Share with everyone").setChecked(shared);
    await this.submit("Save");
  }

  async submit(name) {
    await this.page.getByRole("dialog").getByRole("button", { name }).click();
    await this.page.getByRole("dialog").waitFor({ state: "detached" });
  }
}

/**
 * A test that is given `admin`, logged in, and `visit` for more people. Whatever else it checks, no page may throw,
 * break the content policy or send a request elsewhere.
 */
export function scenario(title, body) {
  test(title, async (t) => {
    const faults = [];
    const visit = async (user, password) => {
      const context = await browser.newContext({ viewport: { width: 1440, height: 900 } });
      t.after(() => context.close());
      context.setDefaultTimeout(PATIENCE_MS);
      await context.exposeFunction("reportFault", (fault) => faults.push(fault));
      await context.addInitScript(() =>
        addEventListener("securitypolicyviolation", (it) =>
          window.reportFault(`${it.violatedDirective} ${it.blockedURI}`),
        ),
      );
      context.on("request", (it) => new URL(it.url()).origin === new URL(TARN_URL).origin || faults.push(it.url()));
      context.on("weberror", (it) => faults.push(it.error().stack));
      const visitor = new Visitor(await context.newPage());
      await visitor.open("");
      if (user) {
        await visitor.logIn(user, password);
        await visitor.role("textbox", "SQL").waitFor();
      }
      return visitor;
    };
    await body({ admin: await visit("admin", TARN_PASSWORD), visit });
    assert.deepEqual(faults, []);
  });
}

/** A new user with the privileges of the demo's analyst. */
export async function analyst({ admin, visit }, name) {
  await admin.prepare(`CREATE USER ${name} PASSWORD 'correct horse'; ALTER GROUP eu_analysts ADD USER ${name}`);
  return visit(name, "correct horse");
}
