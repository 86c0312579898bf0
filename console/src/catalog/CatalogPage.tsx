import { Database, FileUp, SearchX, SquareTerminal, Upload } from "lucide-preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { ViewAs } from "../access/ViewAs";
import { me } from "../api/http";
import { query } from "../api/query";
import { openInEditor } from "../editor/tabs";
import { Grid } from "../results/Grid";
import { go, link, type Route } from "../shell/route";
import { leaf, type Name, quoted, spelled } from "../sql/names";
import { Badge, Button, Tabs } from "../ui/controls";
import { Table } from "../ui/lists";
import { useLoad, useShared } from "../ui/load";
import { Empty, Loaded } from "../ui/states";
import { Access } from "./Access";
import { Files } from "./Files";
import { iconOf, kindText } from "./kinds";
import { Lineage } from "./Lineage";
import { type Entry, find, listing } from "./listing";
import { Overview, Tags } from "./Overview";
import { Tree } from "./Tree";
import { UploadDialog } from "./UploadDialog";
import { Versions } from "./Versions";

export function CatalogPage({ path, search }: Route) {
  const catalogs = useShared(listing);
  const chooser = useRef<HTMLInputElement>(null);
  const [file, setFile] = useState<File>();
  const isDragging = useDroppedFile((dropped) => setFile((open) => open ?? dropped));
  // Moving from one table to the next stays on the same tab, so that they are easy to compare.
  const open = (name: Name) =>
    go(["catalog", ...name], name.length === path.length ? Object.fromEntries(search) : undefined);
  const shown = (entries: Entry[]) => {
    const entry = find(entries, path);
    if (entry) return <ObjectPage key={quoted(entry.name)} entry={entry} search={search} />;
    if (path.length === 0) {
      return (
        <>
          <h1 class="heading">Catalogs</h1>
          <Contents entries={entries} />
        </>
      );
    }
    return (
      <Empty icon={SearchX} title={`${spelled(path)} was not found`}>
        <p>It may have been dropped, or you may lack the privileges to see it.</p>
        <Button label="Look again" onClick={catalogs.reload} />
      </Empty>
    );
  };
  return (
    <>
      <aside class="sidebar" aria-label="Objects">
        <Tree reveal={path} selected={path} onPick={open} />
        <div class="upload-hint">
          <Button icon={Upload} label="Table from a file" onClick={() => chooser.current?.click()} />
          or drop one on this page
          <input
            ref={chooser}
            type="file"
            hidden
            onChange={({ currentTarget }) => {
              setFile(currentTarget.files?.[0]);
              currentTarget.value = "";
            }}
          />
        </div>
      </aside>
      <div class="pane">
        <Loaded load={catalogs}>{shown}</Loaded>
      </div>
      {isDragging && (
        <div class="drop-zone">
          <Empty icon={FileUp} title="Drop the file to make a table">
            <p>CSV, JSON, Parquet, Avro or Excel. You see a preview first.</p>
          </Empty>
        </div>
      )}
      {file && <UploadDialog file={file} near={path} onClose={() => setFile(undefined)} />}
    </>
  );
}

/** Returns whether a file is being held over the window. */
function useDroppedFile(onDrop: (file: File) => void): boolean {
  const [isOver, setOver] = useState(false);
  useEffect(() => {
    const control = new AbortController();
    const listen = (event: DragEvent) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      setOver(event.type === "dragover" || (event.type === "dragleave" && event.relatedTarget !== null));
      const [file] = event.dataTransfer.files;
      if (event.type === "drop" && file) onDrop(file);
    };
    for (const type of ["dragover", "dragleave", "drop"] as const)
      addEventListener(type, listen, { signal: control.signal });
    return () => control.abort();
  }, []);
  return isOver;
}

function tabsOf({ name, kind }: Entry): string[] {
  if (name[0] === "system") return name.length < 3 ? ["Contents"] : ["Columns", "Sample"];
  if (name.length < 3) return ["Contents", "Access"];
  const stored = kind === "VIEW" ? [] : ["History", "Files"];
  return ["Columns", "Sample", "Access", ...stored, "Lineage", ...(me.value?.is_admin ? ["View as"] : [])];
}

function ObjectPage({ entry, search }: { entry: Entry; search: URLSearchParams }) {
  const { name } = entry;
  const tabs = tabsOf(entry).map((title) => [title.toLowerCase().replace(" ", "-"), title] as const);
  const [tab = ""] = tabs.find(([id]) => id === search.get("tab")) ?? tabs[0] ?? [];
  const show = (wanted: Record<string, string>) => go(["catalog", ...name], wanted);
  const start = {
    sql: `SELECT *\nFROM ${spelled(name)}\nLIMIT 1000`,
    title: leaf(name),
    catalog: name[0],
    schema: name[1],
  };
  return (
    <>
      <header class="heading">
        <h1 class="crumbs ellipsis">
          {name.slice(0, -1).map((part, index) => (
            <a key={index} href={link(["catalog", ...name.slice(0, index + 1)])}>
              {part}.
            </a>
          ))}
          {leaf(name)}
        </h1>
        <Badge>{kindText(entry.kind)}</Badge>
        <Tags name={name} />
        <span class="grow" />
        {name.length === 3 && <Button icon={SquareTerminal} label="Query" onClick={() => openInEditor(start)} />}
      </header>
      {entry.comment && <p class="comment">{entry.comment}</p>}
      <div class="toolbar">
        <Tabs label="About this object" tabs={tabs} value={tab} onChange={(wanted) => show({ tab: wanted })} />
      </div>
      {tab === "contents" && <Contents entries={entry.children} />}
      {tab === "columns" && <Overview table={name} />}
      {tab === "sample" && <Sample table={name} />}
      {tab === "access" && <Access entry={entry} />}
      {tab === "history" && <Versions table={name} />}
      {tab === "files" && <Files table={name} />}
      {tab === "lineage" && <Lineage table={name} />}
      {tab === "view-as" && (
        <ViewAs table={name} user={search.get("user") || undefined} onChange={(user = "") => show({ tab, user })} />
      )}
    </>
  );
}

function Contents({ entries }: { entries: Entry[] }) {
  if (entries.length === 0) {
    return (
      <Empty icon={Database} title="Nothing here that you can see">
        <p>Drop a file on this page to make a table.</p>
      </Empty>
    );
  }
  const linkTo = ({ name, kind }: Entry) => {
    const Icon = iconOf(kind);
    return (
      <a class="row" href={link(["catalog", ...name])}>
        <Icon />
        {leaf(name)}
      </a>
    );
  };
  return (
    <div class="scroll">
      <Table
        label="Contents"
        items={entries}
        fields={[
          ["Name", linkTo],
          ["Type", ({ kind }) => kindText(kind)],
          ["Owner", ({ owner }) => owner],
          ["Comment", ({ comment }) => comment, "clip"],
        ]}
      />
    </div>
  );
}

function Sample({ table }: { table: Name }) {
  const sample = useLoad((signal) => query({ sql: `SELECT * FROM ${quoted(table)} LIMIT 1000` }, signal), [table]);
  return (
    <Loaded load={sample}>{({ columns, rows }) => <Grid label="Sample rows" columns={columns} rows={rows} />}</Loaded>
  );
}
