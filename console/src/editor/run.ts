// Runs a tab's SQL. The run belongs to the tab, so it goes on while the user looks at another page.

import { asError } from "../api/http";
import { type Place, query, stream } from "../api/query";
import { listing } from "../catalog/listing";
import { quoted } from "../sql/names";
import { type Run, type Tab, updateTab } from "./tabs";

const REDRAW_MS = 120;
const MAY_CHANGE_CATALOG = /\b(create|drop|undrop|alter|comment|copy|merge|refresh|commit|execute|into)\b/i;

const schemaOf = ({ catalog, schema }: Place) => quoted([catalog, schema].flatMap((part) => part || []));

export async function runTab(tab: Tab, source: Run["source"]) {
  const sql = source.text.slice(source.from, source.to);
  if (tab.run?.status === "running" || !sql.trim()) return;
  const { key, catalog, schema, viewAs } = tab;
  const control = new AbortController();
  const run: Run = { results: [], source, viewAs, began: Date.now(), status: "running", control };
  updateTab(key, { run });

  let redraw: number | undefined;
  const onProgress = () => {
    if (redraw) return;
    redraw = setTimeout(() => {
      redraw = undefined;
      updateTab(key, {});
    }, REDRAW_MS);
  };
  try {
    // A request's schema counts only for a new session.
    if (!viewAs && tab.sessionSchema !== schemaOf(tab)) {
      if (tab.sessionSchema)
        await query({ sql: `USE ${schemaOf(tab)}`, session: key, read_only: false }, control.signal);
      updateTab(key, { sessionSchema: schemaOf(tab) });
    }
    // Another user's view is not taken in this tab's session, which is the admin's own.
    await stream(
      { sql, catalog, schema, ...(viewAs ? { view_as: viewAs } : { session: key }) },
      run,
      control.signal,
      onProgress,
    );
  } catch (thrown) {
    if (!control.signal.aborted) run.error = asError(thrown);
  }
  run.status = control.signal.aborted && !run.session ? "canceled" : "ended";
  const after = viewAs ? undefined : run.session;
  updateTab(
    key,
    after
      ? {
          catalog: after.catalog,
          schema: after.schema,
          sessionSchema: schemaOf(after),
          inTransaction: after.in_transaction,
        }
      : {},
  );
  if (MAY_CHANGE_CATALOG.test(sql)) await listing.reload();
}

/** Where in the tab's text its error lies, for as long as that text is unchanged. */
export function errorOffset({ run, sql }: Tab): number | undefined {
  if (!run?.error?.position || run.source.text !== sql) return undefined;
  const codePoints = [...sql.slice(run.source.from, run.source.to)];
  return run.source.from + codePoints.slice(0, run.error.position - 1).join("").length;
}
