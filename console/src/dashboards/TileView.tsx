// One saved query on a dashboard. It runs as the viewer, and read-only, since someone else may have written it.

import { Lock } from "lucide-preact";
import type { ComponentChildren } from "preact";
import { query, type Result } from "../api/query";
import type { SavedQuery, Tile } from "../api/saved";
import { openSaved } from "../editor/tabs";
import { Chart } from "../results/Chart";
import { Grid } from "../results/Grid";
import { isNumber } from "../results/types";
import { Badge } from "../ui/controls";
import { count } from "../ui/format";
import { useLoad } from "../ui/load";
import { Empty, Loaded } from "../ui/states";

interface Props {
  tile: Tile;
  /** Absent if the query was deleted, or is not shared with the viewer. */
  source?: SavedQuery;
  /** A new number runs the query again. */
  round: number;
  children: ComponentChildren;
}

export function TileView({ tile, source, round, children }: Props) {
  const { sql, catalog, schema } = source?.body ?? {};
  const result = useLoad(
    async (signal) => (sql === undefined ? undefined : query({ sql, catalog, schema, read_only: true }, signal)),
    [sql, catalog, schema, round],
  );
  return (
    <section class={tile.wide ? "tile wide" : "tile"} aria-label={source?.name ?? "Missing query"}>
      <div class="toolbar">
        <h2 class="grow ellipsis">
          {source && (
            <button type="button" title="Open in the editor" onClick={() => openSaved(source)}>
              {source.name}
            </button>
          )}
        </h2>
        {result.value?.done?.truncated && <Badge tone="warn">First {count(result.value.rows.length)} rows</Badge>}
        {children}
      </div>
      {source ? (
        <Loaded load={result}>{(found) => <Answer result={found} view={tile.view} source={source} />}</Loaded>
      ) : (
        <Empty icon={Lock} title="This query is not available">
          <p>It was deleted, or its owner has not shared it.</p>
        </Empty>
      )}
    </section>
  );
}

function Answer({ result, view, source }: { result: Result; view: Tile["view"]; source: SavedQuery }) {
  const { columns, rows } = result;
  const [column] = columns;
  if (column && columns.length === 1 && rows.length === 1) {
    const value = rows[0]?.[0] ?? "NULL";
    // Grouping the digits of the text keeps those that a double would lose.
    const text = isNumber(column) ? value.replace(/\d+/, (digits) => BigInt(digits).toLocaleString("en-US")) : value;
    return (
      <div class="empty">
        <strong class="single">{text}</strong>
        {column.name}
      </div>
    );
  }
  if (view === "chart") return <Chart result={result} wanted={source.body.chart} />;
  return <Grid label={source.name} columns={columns} rows={rows} />;
}
