// The editor's sidebar: tables to write about, and saved queries.

import { Bookmark, Trash2, Users } from "lucide-preact";
import { useState } from "preact/hooks";
import { type SavedQuery, saved } from "../api/saved";
import { Tree } from "../catalog/Tree";
import { type Name, spelled, startsWith } from "../sql/names";
import { Button, Filter, Tabs } from "../ui/controls";
import { useShared } from "../ui/load";
import { Empty, Loaded } from "../ui/states";
import { DeleteDialog } from "./SaveDialog";
import { openSaved, type Tab } from "./tabs";

const SHELVES = [
  ["tables", "Tables"],
  ["saved", "Saved queries"],
] as const;

export function Library({ tab, onInsert }: { tab: Tab; onInsert: (text: string) => void }) {
  const [shelf, setShelf] = useState<(typeof SHELVES)[number][0]>("tables");
  const place = [tab.catalog ?? "", tab.schema ?? ""];
  const insert = (name: Name) => {
    if (name.length > 2) onInsert(spelled(name.length > 3 || startsWith(name, place) ? name.slice(-1) : name));
  };
  return (
    <aside class="sidebar" aria-label="Library">
      <div class="toolbar">
        <Tabs label="Library" tabs={SHELVES} value={shelf} onChange={setShelf} />
      </div>
      {shelf === "tables" ? (
        <Tree reveal={place} withColumns onPick={insert} />
      ) : (
        <SavedQueries current={tab.savedId} />
      )}
    </aside>
  );
}

function SavedQueries({ current }: { current?: string }) {
  const [filter, setFilter] = useState("");
  const [doomed, setDoomed] = useState<SavedQuery>();
  const matches = ({ name, body }: SavedQuery) => `${name} ${body.sql}`.toLowerCase().includes(filter.toLowerCase());
  const item = (query: SavedQuery) => (
    <li key={query.id} class="row">
      <button
        type="button"
        class="entry"
        title={`By ${query.owner}`}
        aria-current={query.id === current}
        onClick={() => openSaved(query)}
      >
        {query.shared ? <Users /> : <Bookmark />}
        <span class="ellipsis">{query.name}</span>
      </button>
      {query.can_edit && (
        <Button look="icon" icon={Trash2} label={`Delete ${query.name}`} onClick={() => setDoomed(query)} />
      )}
    </li>
  );
  return (
    <>
      <div class="toolbar">
        <Filter label="Find a query" value={filter} onChange={setFilter} />
      </div>
      <Loaded load={useShared(saved)}>
        {({ queries }) =>
          queries.some(matches) ? (
            <ul class="list saved">{queries.filter(matches).map(item)}</ul>
          ) : (
            <Empty icon={Bookmark} title={filter ? "No match" : "Nothing saved yet"}>
              {!filter && <p>Save a query to keep it, share it or put it on a dashboard.</p>}
            </Empty>
          )
        }
      </Loaded>
      {doomed && <DeleteDialog item={doomed} onClose={() => setDoomed(undefined)} />}
    </>
  );
}
