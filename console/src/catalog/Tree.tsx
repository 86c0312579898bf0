// Catalogs, schemas and tables as a tree that the arrow keys walk.

import "./catalog.css";
import { ChevronRight, Database, RefreshCw } from "lucide-preact";
import { useEffect, useId, useState } from "preact/hooks";
import { leaf, type Name, quoted, sameName, startsWith } from "../sql/names";
import { Button, Filter } from "../ui/controls";
import { count } from "../ui/format";
import { useShared } from "../ui/load";
import { Empty, Loaded } from "../ui/states";
import { iconOf } from "./kinds";
import { columnsOf, type Entry, listing } from "./listing";

interface Props {
  /** The branches down to this name start open. */
  reveal: Name;
  selected?: Name;
  withColumns?: boolean;
  onPick: (name: Name) => void;
}

interface Line {
  entry: Entry;
  /** Not set for a leaf. */
  isOpen?: boolean;
}

const MOST_LINES = 1000;

export function Tree(props: Props) {
  const catalogs = useShared(listing);
  const [filter, setFilter] = useState("");
  return (
    <>
      <div class="toolbar">
        <Filter label="Find a table" value={filter} onChange={setFilter} />
        <Button look="icon" icon={RefreshCw} label="Reload the catalog" onClick={catalogs.reload} />
      </div>
      <Loaded load={catalogs}>
        {(entries) => <Branches key={filter} {...props} catalogs={entries} filter={filter.trim().toLowerCase()} />}
      </Loaded>
    </>
  );
}

function matching(entries: Entry[], filter: string): Entry[] {
  return entries.flatMap((entry) => {
    if (entry.name.join(".").includes(filter)) return [entry];
    const children = matching(entry.children, filter);
    return children.length > 0 ? [{ ...entry, children }] : [];
  });
}

function Branches({
  catalogs,
  filter,
  reveal,
  selected,
  withColumns,
  onPick,
}: Props & { catalogs: Entry[]; filter: string }) {
  const id = useId();
  const [toggled, setToggled] = useState<Record<string, boolean>>({});
  const [columns, setColumns] = useState<Record<string, Entry[]>>({});
  const [cursor, setCursor] = useState(selected);

  const linesOf = (entry: Entry): Line[] => {
    const [key, depth] = [quoted(entry.name), entry.name.length];
    if (depth > (withColumns ? 3 : 2)) return [{ entry }];
    const isOpen = toggled[key] ?? (depth < 3 && (filter !== "" || startsWith(reveal, entry.name)));
    return [{ entry, isOpen }, ...(isOpen ? (columns[key] ?? entry.children).flatMap(linesOf) : [])];
  };
  const all = matching(catalogs, filter).flatMap(linesOf);
  const lines = all.slice(0, MOST_LINES);
  const at = Math.max(
    0,
    lines.findIndex(({ entry }) => sameName(entry.name, cursor ?? [])),
  );
  useEffect(() => document.getElementById(id)?.scrollIntoView({ block: "nearest" }), [cursor]);

  const toggle = async ({ entry: { name }, isOpen }: Line) => {
    setToggled({ ...toggled, [quoted(name)]: !isOpen });
    if (name.length < 3 || isOpen) return;
    const found = (await columnsOf(name)).map(({ col_name, data_type, comment }) => {
      return { name: [...name, col_name], kind: data_type, owner: "", comment, children: [] };
    });
    setColumns((known) => ({ ...known, [quoted(name)]: found }));
  };
  const pick = (line: Line) => {
    setCursor(line.entry.name);
    // Where a branch has a page, a click on it opens the page, and only a second click folds it.
    const mayFold = !selected || sameName(selected, line.entry.name);
    if (line.entry.name.length < 3 && (!line.isOpen || mayFold)) toggle(line);
    onPick(line.entry.name);
  };
  const onKeyDown = (event: KeyboardEvent) => {
    const line = lines[at];
    if (!line) return;
    const moveTo = (index: number) => setCursor((lines[index] ?? line).entry.name);
    const action = {
      ArrowUp: () => moveTo(at - 1),
      ArrowDown: () => moveTo(at + 1),
      Home: () => moveTo(0),
      End: () => moveTo(lines.length - 1),
      ArrowRight: () => (line.isOpen === false ? toggle(line) : moveTo(at + 1)),
      ArrowLeft: () =>
        line.isOpen ? toggle(line) : line.entry.name.length > 1 && setCursor(line.entry.name.slice(0, -1)),
      Enter: () => pick(line),
    }[event.key];
    if (action) event.preventDefault();
    action?.();
  };

  if (lines.length === 0) {
    return (
      <Empty icon={Database} title={filter ? "No match" : "No catalogs"}>
        {!filter && <p>Ask an admin for USE CATALOG on one.</p>}
      </Empty>
    );
  }
  return (
    <div
      class="list tree"
      role="tree"
      aria-label="Catalog"
      tabIndex={0}
      aria-activedescendant={id}
      onKeyDown={onKeyDown}
    >
      {lines.map((line, index) => {
        const { name, kind, comment } = line.entry;
        const Icon = iconOf(kind);
        const isOnChevron = (event: MouseEvent) =>
          (event.target as Element).closest(".chevron") && line.isOpen !== undefined;
        return (
          // biome-ignore lint/a11y/useKeyWithClickEvents: the tree takes the keys for its items
          <div
            key={quoted(name)}
            id={index === at ? id : undefined}
            class="entry"
            role="treeitem"
            aria-level={name.length}
            aria-expanded={line.isOpen}
            aria-selected={selected && sameName(selected, name)}
            title={comment || undefined}
            style={{ paddingLeft: `${(name.length - 1) * 12}px` }}
            onClick={(event) => (isOnChevron(event) ? toggle(line) : pick(line))}
          >
            <span class="chevron">{line.isOpen !== undefined && <ChevronRight />}</span>
            {name.length < 4 && <Icon />}
            <span class="ellipsis grow">{leaf(name)}</span>
            {name.length === 4 && <small class="ellipsis muted">{kind}</small>}
          </div>
        );
      })}
      {all.length > lines.length && (
        <p class="empty">{count(all.length - lines.length)} more. Type a name to find one.</p>
      )}
    </div>
  );
}
