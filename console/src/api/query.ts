// Runs SQL. The server answers with a line of JSON for each event, and stops when the request is aborted.

import { ServerError, send } from "./http";

export type Cell = string | null;
export type Row = Cell[];

export interface Column {
  name: string;
  type_name: string;
  type_text: string;
}

export interface Done {
  tag?: string;
  row_count?: number;
  truncated: boolean;
  duration_ms: number;
  statement_id: string;
  objects: string[];
}

/** One statement's answer. It grows until `done` is set. */
export interface Result {
  text: string;
  columns: Column[];
  rows: Row[];
  notices: string[];
  done?: Done;
}

/** Where a bare table name is looked for. */
export interface Place {
  catalog?: string;
  schema?: string;
}

export interface SessionState extends Place {
  in_transaction: boolean;
}

export interface Request extends Place {
  sql: string;
  parameters?: Record<string, string>;
  session?: string;
  view_as?: string;
  read_only?: boolean;
  row_limit?: number;
}

export interface Outcome {
  results: Result[];
  error?: ServerError;
  session?: SessionState;
}

type Event =
  | { event: "statement"; text: string }
  | { event: "columns"; columns: Column[] }
  | { event: "rows"; rows: Row[] }
  | { event: "notice"; message: string }
  | ({ event: "done" } & Done)
  | { event: "error"; message: string; sql_state: string; hint?: string; position?: number }
  | ({ event: "end" } & SessionState);

async function* events(request: Request, signal?: AbortSignal): AsyncGenerator<Event> {
  const parameters = request.parameters && Object.entries(request.parameters).map(([name, value]) => ({ name, value }));
  const response = await send("POST", "/api/console/query", { ...request, parameters }, signal);
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader?.read(); chunk && !chunk.done; chunk = await reader?.read()) {
    const lines = chunk.value.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    for (const line of lines) if (line) yield JSON.parse(line);
  }
}

function apply(outcome: Outcome, event: Event) {
  const current = outcome.results.at(-1);
  if (event.event === "statement") outcome.results.push({ text: event.text, columns: [], rows: [], notices: [] });
  else if (event.event === "end") outcome.session = event;
  else if (event.event === "error")
    outcome.error = new ServerError(event.message, event.sql_state, event.hint, event.position);
  else if (!current) return;
  else if (event.event === "columns") current.columns = event.columns;
  else if (event.event === "rows") for (const row of event.rows) current.rows.push(row);
  else if (event.event === "notice") current.notices.push(event.message);
  else current.done = event;
}

/** Fills `outcome` as the answer arrives. An error in the SQL is part of the outcome; any other is thrown. */
export async function stream(request: Request, outcome: Outcome, signal?: AbortSignal, onProgress?: () => void) {
  for await (const event of events(request, signal)) {
    apply(outcome, event);
    onProgress?.();
  }
  if (!outcome.session && !outcome.error)
    throw new ServerError("The connection was lost before the answer was complete.");
}

/** The last result that has columns, or else the last one. */
export function mainResult(results: Result[]): Result | undefined {
  return results.findLast((result) => result.columns.length > 0) ?? results.at(-1);
}

/** Runs in a session of its own, and read-only unless the request says otherwise. */
export async function query(request: Request, signal?: AbortSignal): Promise<Result> {
  const outcome: Outcome = { results: [] };
  await stream({ read_only: true, ...request }, outcome, signal);
  const result = mainResult(outcome.results);
  if (outcome.error || !result) throw outcome.error ?? new ServerError("There is no statement to run.");
  return result;
}

/** Rows by column name, with NULL as the empty string. */
export async function records<Key extends string>(
  sql: string,
  signal?: AbortSignal,
  parameters?: Record<string, string>,
): Promise<Record<Key, string>[]> {
  const { columns, rows } = await query({ sql, parameters }, signal);
  const named = (row: Row) => Object.fromEntries(columns.map(({ name }, index) => [name, row[index] ?? ""]));
  return rows.map(named) as Record<Key, string>[];
}

export function isRefusal(thrown: unknown): boolean {
  return thrown instanceof ServerError && thrown.sqlState === "42501";
}

/** For a part of a page that only some users may see. */
export function unlessRefused<T>(answer: Promise<T>): Promise<T | undefined> {
  return answer.catch((thrown) => (isRefusal(thrown) ? undefined : Promise.reject(thrown)));
}
