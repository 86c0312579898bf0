// The editor's tabs. Each has a session on the server, and its text is kept in the browser until the user logs out.

import { release } from "../api/http";
import type { Outcome } from "../api/query";
import { type QueryBody, queryBodyOf, type SavedQuery } from "../api/saved";
import { go } from "../shell/route";
import { recall, remember } from "../shell/storage";
import { Store } from "../ui/store";

export interface Run extends Outcome {
  /** The tab's text when the run began, and the part of it that was sent. */
  source: { text: string; from: number; to: number };
  viewAs?: string;
  began: number;
  status: "running" | "ended" | "canceled";
  control: AbortController;
}

export interface Tab extends QueryBody {
  /** Also the key of its session. */
  key: string;
  title: string;
  savedId?: string;
  viewAs?: string;
  /** The schema that its session is in, as SQL. Another may have been picked since. */
  sessionSchema?: string;
  inTransaction?: boolean;
  run?: Run;
}

export const tabs = new Store<{ all: Tab[]; active: string }>({ all: [], active: "" });

let storageKey: string | undefined;

// `crypto.randomUUID` is missing on plain HTTP.
const newKey = () => crypto.getRandomValues(new BigUint64Array(2)).join("-");

export const bodyOf = ({ sql, catalog, schema, chart }: QueryBody): QueryBody => ({ sql, catalog, schema, chart });

export function updateTab(key: string, change: Partial<Tab>) {
  tabs.set({ ...tabs.value, all: tabs.value.all.map((tab) => (tab.key === key ? { ...tab, ...change } : tab)) });
}

export function activateTab(key: string) {
  tabs.set({ ...tabs.value, active: key });
}

export function addTab(start: Partial<Tab> = {}) {
  const { all, active } = tabs.value;
  const { catalog, schema } = all.find((tab) => tab.key === active) ?? {};
  let number = 1;
  while (all.some((tab) => tab.title === `Query ${number}`)) number++;
  const tab = { sql: "", title: `Query ${number}`, catalog, schema, ...start, key: newKey() };
  tabs.set({ all: [...all, tab], active: tab.key });
}

/** The text is shown and not run: it may be someone else's. */
export function openInEditor(start: Partial<Tab>) {
  addTab(start);
  go(["editor"]);
}

export function openSaved(query: SavedQuery) {
  const open = tabs.value.all.find((tab) => tab.savedId === query.id);
  if (open) activateTab(open.key);
  else addTab({ ...query.body, title: query.name, savedId: query.id });
  go(["editor"]);
}

function endSession(tab: Tab) {
  tab.run?.control.abort();
  if (tab.run) release(`/api/console/sessions/${tab.key}`);
}

export function closeTab(closed: Tab) {
  endSession(closed);
  const at = tabs.value.all.findIndex((tab) => tab.key === closed.key);
  const all = tabs.value.all.toSpliced(at, 1);
  const neighbour = all[at] ?? all.at(-1);
  tabs.set({ all, active: tabs.value.active === closed.key ? (neighbour?.key ?? "") : tabs.value.active });
  if (!neighbour) addTab({ catalog: closed.catalog, schema: closed.schema });
}

function keepTabs() {
  const { all, active } = tabs.value;
  const kept = all.map((tab) => ({
    ...bodyOf(tab),
    title: tab.title,
    savedId: tab.savedId,
    isActive: tab.key === active,
  }));
  if (storageKey) remember(storageKey, kept);
}

export function restoreTabs(user: string) {
  storageKey = `tabs.${user}`;
  const kept = recall(storageKey);
  const drafts = Array.isArray(kept) && kept.length > 0 ? kept.map(Object) : [{ title: "Query 1" }];
  for (const draft of drafts) addTab({ ...queryBodyOf(draft), title: `${draft.title}`, savedId: draft.savedId });
  const active = tabs.value.all[drafts.findIndex((draft) => draft.isActive)];
  if (active) activateTab(active.key);

  let pending: number | undefined;
  tabs.subscribe(() => {
    clearTimeout(pending);
    pending = setTimeout(keepTabs, 300);
  });
  addEventListener("beforeunload", (event) => {
    if (storageKey && tabs.value.all.some((tab) => tab.inTransaction)) event.preventDefault();
  });
  addEventListener("pagehide", () => {
    keepTabs();
    if (storageKey) tabs.value.all.forEach(endSession);
  });
}

/** Drafts can hold passwords and private values, and the next person at this browser may be someone else. */
export function forgetTabs() {
  if (storageKey) remember(storageKey, undefined);
  storageKey = undefined;
}
