// One dashboard. Each change to it is saved at once.

import {
  ArrowLeft,
  ArrowRight,
  ChartLine,
  Check,
  FoldHorizontal,
  LayoutDashboard,
  Pencil,
  Plus,
  RefreshCw,
  Table2,
  Trash2,
  UnfoldHorizontal,
  X,
} from "lucide-preact";
import { useState } from "preact/hooks";
import { type Dashboard, type SavedQuery, save, type Tile } from "../api/saved";
import { DeleteDialog, SaveDialog } from "../editor/SaveDialog";
import { Badge, Button, Select } from "../ui/controls";
import { Dialog } from "../ui/Dialog";
import { useAction } from "../ui/load";
import { Empty, Failure, Notice } from "../ui/states";
import { TileView } from "./TileView";

export function Board({ dashboard, queries }: { dashboard: Dashboard; queries: SavedQuery[] }) {
  const { tiles } = dashboard.body;
  const [round, setRound] = useState(0);
  const [isEditing, setEditing] = useState(false);
  const [dialog, setDialog] = useState<"add" | "rename" | "delete">();
  const change = useAction();
  const close = () => setDialog(undefined);
  const saveTiles = (changed: Tile[]) => save<Dashboard>({ ...dashboard, body: { tiles: changed } });
  const sourceOf = (tile: Tile) => queries.find(({ id }) => id === tile.query);
  // A tile keeps its key when it moves, so its query does not run again.
  const keyOf = (tile: Tile, at: number) =>
    `${tile.query} ${tiles.slice(0, at).filter((it) => it.query === tile.query).length}`;
  return (
    <div class="pane">
      <header class="heading">
        <h1 class="ellipsis">{dashboard.name}</h1>
        <span class="muted grow ellipsis">by {dashboard.owner} · runs as you</span>
        {isEditing && <Button look="quiet" icon={Trash2} label="Delete" onClick={() => setDialog("delete")} />}
        {isEditing && <Button label="Rename or share" onClick={() => setDialog("rename")} />}
        {!isEditing && <Button icon={RefreshCw} label="Refresh" onClick={() => setRound(round + 1)} />}
        {dashboard.can_edit && (
          <>
            <Button icon={Plus} label="Add a query" onClick={() => setDialog("add")} />
            <Button
              icon={isEditing ? Check : Pencil}
              label={isEditing ? "Done" : "Edit"}
              onClick={() => setEditing(!isEditing)}
            />
          </>
        )}
      </header>
      {change.error && <Failure error={change.error} />}
      {tiles.length === 0 ? (
        <Empty icon={LayoutDashboard} title="This dashboard is empty">
          {dashboard.can_edit && <p>Add a saved query. It shows the chart that was saved with it.</p>}
        </Empty>
      ) : (
        <div class="scroll board">
          {tiles.map((tile, at) => (
            <TileView key={keyOf(tile, at)} tile={tile} source={sourceOf(tile)} round={round}>
              {dashboard.shared && sourceOf(tile)?.shared === false && (
                <Badge tone="warn">Not shared: others cannot see it</Badge>
              )}
              {isEditing && (
                <TileControls
                  tiles={tiles}
                  tile={tile}
                  onChange={(changed) => change.busy || change.start(() => saveTiles(changed))}
                />
              )}
            </TileView>
          ))}
        </div>
      )}
      {dialog === "add" && (
        <AddDialog queries={queries} onAdd={(tile) => saveTiles([...tiles, tile])} onClose={close} />
      )}
      {dialog === "rename" && (
        <SaveDialog
          title="Rename or share"
          initial={dashboard}
          onSave={(naming) => save<Dashboard>({ ...dashboard, ...naming })}
          onClose={close}
        />
      )}
      {dialog === "delete" && <DeleteDialog item={dashboard} onClose={close} />}
    </div>
  );
}

function TileControls({ tiles, tile, onChange }: { tiles: Tile[]; tile: Tile; onChange: (tiles: Tile[]) => void }) {
  const at = tiles.indexOf(tile);
  const others = tiles.toSpliced(at, 1);
  const isChart = tile.view === "chart";
  const controls = [
    [
      isChart ? Table2 : ChartLine,
      isChart ? "Show rows" : "Show chart",
      tiles.with(at, { ...tile, view: isChart ? "table" : "chart" }),
    ],
    [
      tile.wide ? FoldHorizontal : UnfoldHorizontal,
      tile.wide ? "Half width" : "Full width",
      tiles.with(at, { ...tile, wide: !tile.wide }),
    ],
    [ArrowLeft, "Move earlier", at > 0 && others.toSpliced(at - 1, 0, tile)],
    [ArrowRight, "Move later", at < others.length && others.toSpliced(at + 1, 0, tile)],
    [X, "Remove", others],
  ] as const;
  return controls.map(([icon, label, changed], index) => (
    <Button
      key={index}
      look="icon"
      icon={icon}
      label={label}
      disabled={!changed}
      onClick={() => changed && onChange(changed)}
    />
  ));
}

interface AddProps {
  queries: SavedQuery[];
  onAdd: (tile: Tile) => Promise<unknown>;
  onClose: () => void;
}

function AddDialog({ queries, onAdd, onClose }: AddProps) {
  const [id, setId] = useState(queries[0]?.id ?? "");
  const [chosen, setChosen] = useState<Tile["view"]>();
  const view = chosen ?? (queries.find((query) => query.id === id)?.body.chart ? "chart" : "table");
  const submit = { label: "Add", disabled: !id, action: () => onAdd({ query: id, view, wide: false }) };
  return (
    <Dialog title="Add a query" submit={submit} onClose={onClose}>
      {queries.length === 0 ? (
        <Notice>Save a query in the editor first.</Notice>
      ) : (
        <>
          <Select
            label="Saved query"
            value={id}
            options={queries.map((it) => [it.id, `${it.name} (${it.owner})`] as const)}
            onChange={setId}
          />
          <Select
            label="Show as"
            value={view}
            options={[
              ["chart", "Chart"],
              ["table", "Rows"],
            ]}
            onChange={(wanted) => setChosen(wanted as Tile["view"])}
          />
        </>
      )}
    </Dialog>
  );
}
