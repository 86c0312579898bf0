import "./editor.css";
import type { EditorView } from "@codemirror/view";
import { Play, Plus, Save, Square, X } from "lucide-preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { UserPicker } from "../access/UserPicker";
import { records } from "../api/query";
import { type SavedQuery, save, saved } from "../api/saved";
import { find, listing, ownSchemas } from "../catalog/listing";
import { parseName, spelled } from "../sql/names";
import { Badge, Button, moveAmongTabs, Select } from "../ui/controls";
import { Dialog } from "../ui/Dialog";
import { useShared } from "../ui/load";
import { Split } from "../ui/Split";
import { useStore } from "../ui/store";
import { Library } from "./Library";
import { MODIFIER, Output } from "./Output";
import { SaveDialog } from "./SaveDialog";
import { runFrom, SqlEditor } from "./SqlEditor";
import { activateTab, addTab, bodyOf, closeTab, type Tab, tabs, updateTab } from "./tabs";

export function EditorPage() {
  const { all, active } = useStore(tabs);
  const queries = useShared(saved).value?.queries ?? [];
  const view = useRef<EditorView>(null);
  const [isSaving, setSaving] = useState(false);
  const tab = all.find(({ key }) => key === active);
  if (!tab) return null;

  const edit = (change: (view: EditorView) => Parameters<EditorView["dispatch"]>[0]) => {
    view.current?.dispatch({ ...change(view.current), scrollIntoView: true });
    view.current?.focus();
  };
  const onKeyDown = (event: KeyboardEvent) => {
    if (!(event.ctrlKey || event.metaKey) || event.key !== "s") return;
    event.preventDefault();
    setSaving(true);
  };
  const isRunning = tab.run?.status === "running";
  return (
    <>
      <Library tab={tab} onInsert={(text) => edit(({ state }) => state.replaceSelection(text))} />
      <section class="pane" aria-label="Editor" onKeyDown={onKeyDown}>
        <TabStrip all={all} active={active} queries={queries} />
        <div class="toolbar">
          <Button
            look={isRunning ? undefined : "primary"}
            icon={isRunning ? Square : Play}
            label={isRunning ? "Cancel" : "Run"}
            title={isRunning ? undefined : `${MODIFIER}+Enter`}
            onClick={() => (isRunning ? tab.run?.control.abort() : view.current && runFrom(view.current, tab.key))}
          />
          <SchemaPicker tab={tab} />
          {tab.inTransaction && <Badge tone="warn">In a transaction</Badge>}
          <span class="grow" />
          <UserPicker nobody="Myself" value={tab.viewAs} onChange={(viewAs) => updateTab(tab.key, { viewAs })} />
          <Button icon={Save} label="Save" title={`${MODIFIER}+S`} onClick={() => setSaving(true)} />
        </div>
        <Split initial={36}>
          <SqlEditor key={tab.key} tab={tab} view={view} />
          <Output key={tab.key} tab={tab} onJump={(anchor) => edit(() => ({ selection: { anchor } }))} />
        </Split>
      </section>
      {isSaving && (
        <SaveQuery tab={tab} original={queries.find(({ id }) => id === tab.savedId)} onClose={() => setSaving(false)} />
      )}
    </>
  );
}

function TabStrip({ all, active, queries }: { all: Tab[]; active: string; queries: SavedQuery[] }) {
  const [closing, setClosing] = useState<Tab>();
  const isUnsaved = (tab: Tab) =>
    tab.sql.trim() !== (queries.find(({ id }) => id === tab.savedId)?.body.sql.trim() ?? "");
  const close = (tab: Tab) => (isUnsaved(tab) || tab.inTransaction ? setClosing(tab) : closeTab(tab));
  return (
    <div class="tab-strip">
      <div role="tablist" aria-label="Open queries" onKeyDown={moveAmongTabs}>
        {all.map((tab) => (
          <div key={tab.key} class="row">
            <button
              type="button"
              role="tab"
              class="row"
              aria-selected={tab.key === active}
              tabIndex={tab.key === active ? 0 : -1}
              onClick={() => activateTab(tab.key)}
              onKeyDown={(event) => event.key === "Delete" && close(tab)}
            >
              {tab.run?.status === "running" && <span class="spinner waiting" />}
              <span class="ellipsis">{tab.title}</span>
              {tab.savedId && isUnsaved(tab) && <span class="unsaved" title="Not saved" />}
            </button>
            <button
              type="button"
              class="close"
              tabIndex={-1}
              aria-label={`Close ${tab.title}`}
              onClick={() => close(tab)}
            >
              <X />
            </button>
          </div>
        ))}
      </div>
      <Button look="icon" icon={Plus} label="New query" onClick={() => addTab()} />
      {closing && (
        <Dialog
          title={`Close “${closing.title}”?`}
          submit={{ label: "Discard", danger: true, action: async () => closeTab(closing) }}
          onClose={() => setClosing(undefined)}
        >
          <p>{closing.inTransaction ? "Its transaction will be rolled back." : "Its text has not been saved."}</p>
        </Dialog>
      )}
    </div>
  );
}

function SchemaPicker({ tab }: { tab: Tab }) {
  const catalogs = useShared(listing).value;
  const moveTo = ([catalog, schema]: readonly string[]) => updateTab(tab.key, { catalog, schema });
  // A new user's first tab starts where a new session would, unless only another schema has tables.
  useEffect(() => {
    if (tab.catalog || !catalogs) return;
    const control = new AbortController();
    records<"c" | "s">("SELECT current_catalog() AS c, current_schema() AS s", control.signal).then(
      ([start]) => {
        const usual = start ? [start.c, start.s] : [];
        const filled = [find(catalogs, usual), ...ownSchemas(catalogs)].find((schema) => schema?.children.length);
        moveTo(filled?.name ?? usual);
      },
      () => {},
    );
    return () => control.abort();
  }, [tab.key, tab.catalog, catalogs]);
  const current = spelled([tab.catalog, tab.schema].flatMap((part) => part || []));
  const schemas = new Set([...ownSchemas(catalogs ?? []).map(({ name }) => spelled(name)), current]);
  return <Select label="Schema" value={current} options={[...schemas]} onChange={(name) => moveTo(parseName(name))} />;
}

function SaveQuery({ tab, original, onClose }: { tab: Tab; original?: SavedQuery; onClose: () => void }) {
  const own = original?.can_edit ? original : undefined;
  return (
    <SaveDialog
      title={original && !own ? `Save a copy of ${original.owner}'s query` : "Save query"}
      initial={own ?? { name: tab.title, shared: false }}
      onSave={async (naming) => {
        const savedId = await save<SavedQuery>({ id: own?.id, kind: "query", ...naming, body: bodyOf(tab) });
        updateTab(tab.key, { savedId, title: naming.name });
      }}
      onClose={onClose}
    />
  );
}
