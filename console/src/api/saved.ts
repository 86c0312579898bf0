// Saved queries and dashboards. The server keeps any JSON as a body, so each is checked as it is read.

import { type ChartSpec, KINDS } from "../results/series";
import { Shared } from "../ui/load";
import { call, get, send } from "./http";
import type { Place } from "./query";

export interface QueryBody extends Place {
  sql: string;
  chart?: ChartSpec;
}

export interface Tile {
  query: string;
  view: "chart" | "table";
  wide: boolean;
}

interface Item<Kind, Body> {
  id: string;
  kind: Kind;
  name: string;
  owner: string;
  shared: boolean;
  updated_at: number;
  can_edit: boolean;
  body: Body;
}

export type SavedQuery = Item<"query", QueryBody>;
export type Dashboard = Item<"dashboard", { tiles: Tile[] }>;
type Draft<T extends SavedQuery | Dashboard> = Pick<T, "kind" | "name" | "shared" | "body"> & { id?: string };

export interface Saved {
  queries: SavedQuery[];
  dashboards: Dashboard[];
}

const PATH = "/api/console/saved";

const fields = (value: unknown): Record<string, unknown> => Object(value);
const text = (value: unknown) => (typeof value === "string" ? value : undefined);
const list = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

function chartOf(value: unknown): ChartSpec | undefined {
  const { kind, x, y, split } = fields(value);
  const known = KINDS.find((other) => other === kind);
  return known && { kind: known, x: text(x) ?? "", y: list(y).flatMap((name) => text(name) ?? []), split: text(split) };
}

export function queryBodyOf(value: unknown): QueryBody {
  const { sql, catalog, schema, chart } = fields(value);
  return { sql: text(sql) ?? "", catalog: text(catalog), schema: text(schema), chart: chartOf(chart) };
}

function tileOf(value: unknown): Tile {
  const { query, view, wide } = fields(value);
  return { query: text(query) ?? "", view: view === "chart" ? view : "table", wide: wide === true };
}

export const saved = new Shared<Saved>(async () => {
  const { items } = await get<{ items: Item<string, unknown>[] }>(PATH);
  const ofKind = <Kind, Body>(kind: Kind, bodyOf: (body: unknown) => Body) =>
    items
      .filter((item) => item.kind === kind)
      .map((item) => ({ ...item, kind, body: bodyOf(item.body) }))
      .sort((a, b) => a.name.localeCompare(b.name));
  return {
    queries: ofKind("query" as const, queryBodyOf),
    dashboards: ofKind("dashboard" as const, (body) => ({ tiles: list(fields(body).tiles).map(tileOf) })),
  };
});

/** Returns the item's id. */
export async function save<T extends SavedQuery | Dashboard>({ id, kind, name, shared, body }: Draft<T>) {
  const path = id ? `${PATH}/${encodeURIComponent(id)}` : PATH;
  const item = await call<T>(id ? "PUT" : "POST", path, { kind, name, shared, body });
  await saved.reload();
  return item.id;
}

export async function remove(id: string) {
  await send("DELETE", `${PATH}/${encodeURIComponent(id)}`);
  await saved.reload();
}
