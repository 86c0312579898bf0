// Completes the names of catalogs, schemas, tables, columns and functions.

import type { Completion, CompletionContext, CompletionResult } from "@codemirror/autocomplete";
import { syntaxTree } from "@codemirror/language";
import type { EditorState } from "@codemirror/state";
import { type Place, records } from "../api/query";
import { columnsOf, type Entry, find, listing } from "../catalog/listing";
import { leaf, type Name, parseName, sameName, spelled } from "../sql/names";
import { introducesTable, PART, qualified, references } from "../sql/references";
import { sentence } from "../ui/format";
import { Shared } from "../ui/load";

/** The word before, the parts that end in a dot, and the part that is being typed. */
const TYPED = new RegExp(`(?:(\\w+)\\s+)?((?:${PART}\\.)*)(\`[^\`]*|[\\p{L}\\p{N}_]*)$`, "u");

const functions = new Shared<Completion[]>(async () => {
  const names = (await records<"function">("SHOW FUNCTIONS")).map((row) => row.function);
  return names
    .filter((name) => /^[a-z_`]/i.test(name))
    .map((label) => ({ label, detail: "function", boost: -2, info: () => manualOf(label) }));
});

async function manualOf(name: string): Promise<Node> {
  const lines = await records<"function_desc">(`DESCRIBE FUNCTION ${spelled(parseName(name))}`).catch(() => []);
  return new Text(lines.map((line) => line.function_desc).join("\n"));
}

/** The statement that holds `position`, or else the last one before it. */
export function statementAt(state: EditorState, position: number): { from: number; to: number } {
  const statements = syntaxTree(state).topNode.getChildren("Statement");
  return statements.findLast(({ from }) => from <= position) ?? statements[0] ?? { from: 0, to: state.doc.length };
}

function ofEntries(entries: Entry[] = [], boost = 0): Completion[] {
  return entries.map(({ name, kind }) => ({
    label: spelled([leaf(name)]),
    detail: /^(MANAGED|EXTERNAL)$/.test(kind) ? "table" : sentence(kind).toLowerCase(),
    boost,
  }));
}

async function ofColumns(catalogs: Entry[], table: Name): Promise<Completion[]> {
  // Asking about each half-typed name would fill the history with failures.
  const columns = find(catalogs, table) ? await columnsOf(table) : [];
  return columns.map(({ col_name, data_type }) => ({ label: spelled([col_name]), detail: data_type, boost: 3 }));
}

export async function complete(context: CompletionContext, place: Place): Promise<CompletionResult | null> {
  const { state, pos } = context;
  const [, before = "", dotted = "", typed = ""] = TYPED.exec(state.sliceDoc(Math.max(0, pos - 250), pos)) ?? [];
  if ((!dotted && !typed && !context.explicit) || /^\d/.test(dotted + typed)) return null;

  const catalogs = (await listing.get()) ?? [];
  const statement = statementAt(state, pos);
  const tables = references(state.sliceDoc(statement.from, statement.to), place);
  const inside = (name: Name) => find(catalogs, name)?.children;
  const [catalog = "", schema = ""] = [place.catalog, place.schema];
  const parents = parseName(dotted);
  let options: Completion[];
  if (parents.length > 0) {
    const named = tables.find(({ name, alias }) => sameName([alias ?? leaf(name)], parents));
    const columns = introducesTable(before) ? [] : await ofColumns(catalogs, named?.name ?? qualified(parents, place));
    options = [...columns, ...ofEntries(inside(parents)), ...ofEntries(inside([catalog, ...parents]))];
  } else if (introducesTable(before)) {
    options = [
      ...ofEntries(inside([catalog, schema]), 3),
      ...ofEntries(inside([catalog]), 2),
      ...ofEntries(catalogs, 1),
    ];
  } else {
    const columns = await Promise.all(tables.map(({ name }) => ofColumns(catalogs, name)));
    options = [...columns.flat(), ...((await functions.get()) ?? [])];
  }
  const from = pos - typed.length;
  if (typed.startsWith("`")) {
    // The closing backquote was added along with the opening one.
    const bare = options.map((option) => ({ ...option, label: option.label.replace(/^`(.*)`$/, "$1") }));
    return { from: from + 1, options: bare, validFor: /^[^`]*$/ };
  }
  return { from, options, validFor: /^[\p{L}\p{N}_]*$/u };
}
