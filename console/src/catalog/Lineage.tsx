// Where a table's rows came from and where they went, as the statements that wrote them recorded it.

import { FileText, Waypoints } from "lucide-preact";
import { me } from "../api/http";
import { records } from "../api/query";
import { link } from "../shell/route";
import { leaf, type Name, parseName, quoted, sameName, spelled } from "../sql/names";
import { type Edge, Graph } from "../ui/Graph";
import { Table } from "../ui/lists";
import { useLoad, useShared } from "../ui/load";
import { Empty, Loaded, Notice } from "../ui/states";
import { iconOf } from "./kinds";
import { find, listing } from "./listing";

const MOST_NODES = 80;

const FLOWS = `SELECT DISTINCT source_table_full_name AS source, source_path AS path, target_table_full_name AS target
  FROM system.access.table_lineage
  WHERE target_table_full_name IS NOT NULL AND coalesce(source_table_full_name, source_path) IS NOT NULL ORDER BY ALL`;

const COLUMNS = `SELECT target_column_name AS target, array_join(array_sort(collect_set(
    concat_ws('.', source_table_full_name, source_column_name))), ', ') AS sources
  FROM system.access.column_lineage WHERE target_table_full_name = :name GROUP BY 1 ORDER BY 1`;

/** A table's id is its quoted name, so no path can be mistaken for one. */
const PATH = "path:";

/** Everything upstream and downstream of `start`, the nearest first. */
function connected(start: string, edges: Edge[]): string[] {
  const walks = ([0, 1] as const).map((from) => ({ from, seen: new Set([start]), front: new Set([start]) }));
  const found = new Set([start]);
  while (found.size <= MOST_NODES && walks.some(({ front }) => front.size > 0)) {
    for (const walk of walks) {
      const next = edges.filter((edge) => walk.front.has(edge[walk.from])).map((edge) => edge[walk.from ? 0 : 1]);
      walk.front = new Set(next.filter((id) => !walk.seen.has(id)));
      for (const id of walk.front) for (const set of [walk.seen, found]) set.add(id);
    }
  }
  return [...found];
}

export function Lineage({ table }: { table: Name }) {
  const lineage = useLoad(
    async (signal) => {
      const flows = await records<"source" | "path" | "target">(FLOWS, signal);
      const edges = flows.map(
        ({ source, path, target }): Edge => [
          source ? quoted(parseName(source)) : PATH + path,
          quoted(parseName(target)),
        ],
      );
      const name = flows.find(({ target }) => sameName(parseName(target), table))?.target;
      const columns = name ? await records<"target" | "sources">(COLUMNS, signal, { name }) : [];
      return { edges, columns, ids: connected(quoted(table), edges) };
    },
    [table],
  );
  return (
    <Loaded load={lineage}>
      {({ edges, columns, ids }) =>
        ids.length === 1 ? (
          <Empty icon={Waypoints} title="No lineage yet">
            <p>
              Lineage is recorded when a statement writes one table from another, or from files.
              {!me.value?.is_admin && " You see only what your own statements recorded."}
            </p>
          </Empty>
        ) : (
          <>
            {ids.length > MOST_NODES && <Notice>Only the nearest {MOST_NODES} are drawn.</Notice>}
            <Graph
              label="Lineage"
              nodes={ids.slice(0, MOST_NODES).map((id) => ({ id }))}
              edges={edges}
              direction="LR"
              nodeSize={{ width: 180, height: 52 }}
            >
              {({ id }) => <Source id={id} isCurrent={id === quoted(table)} />}
            </Graph>
            {columns.length > 0 && (
              <div class="scroll">
                <Table
                  label="Column lineage"
                  items={columns}
                  fields={[
                    ["Column", ({ target }) => <strong>{target}</strong>],
                    ["Comes from", ({ sources }) => sources, "fill"],
                  ]}
                />
              </div>
            )}
          </>
        )
      }
    </Loaded>
  );
}

function Source({ id, isCurrent }: { id: string; isCurrent: boolean }) {
  const catalogs = useShared(listing).value ?? [];
  const path = id.startsWith(PATH) ? id.slice(PATH.length) : undefined;
  const name = path ? path.split("/").filter(Boolean) : parseName(id);
  const entry = path ? undefined : find(catalogs, name);
  const Icon = path ? FileText : iconOf(entry?.kind);
  const Box = entry ? "a" : "div";
  return (
    <Box
      class={entry ? "node" : "node outside"}
      href={entry && link(["catalog", ...name], { tab: "lineage" })}
      title={path ?? spelled(name)}
      aria-current={isCurrent}
    >
      <strong class="row">
        <Icon />
        <span class="ellipsis">{leaf(name)}</span>
      </strong>
      <span class="muted ellipsis">{path ?? spelled(name.slice(0, -1))}</span>
    </Box>
  );
}
