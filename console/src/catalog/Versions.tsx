// A table's history, and the rows that each version changed.

import { Equal } from "lucide-preact";
import { useState } from "preact/hooks";
import { ServerError } from "../api/http";
import { query, type Result, type Row, records } from "../api/query";
import { Grid } from "../results/Grid";
import { type Name, quoted } from "../sql/names";
import { count, counted, moment } from "../ui/format";
import { Table } from "../ui/lists";
import { useLoad } from "../ui/load";
import { Split } from "../ui/Split";
import { Empty, Loaded } from "../ui/states";

type Version = Record<"version" | "time" | "userName" | "operation" | "metrics", string>;

const MOST_ROWS = 1000;
const MOST_VERSIONS = 500;

/** These move rows between files, or leave the files alone. Comparing their versions would read the table for nothing. */
const KEEPS_ROWS =
  /^(OPTIMIZE|REORG|VACUUM.*|(UN)?SET TBLPROPERTIES|(ADD|DROP) CONSTRAINT|(ADD|CHANGE|RENAME|DROP) COLUMNS?)$/;

const METRICS = [
  ["numTargetRowsInserted", "row", "inserted"],
  ["numTargetRowsUpdated", "row", "updated"],
  ["numTargetRowsDeleted", "row", "deleted"],
  ["numUpdatedRows", "row", "updated"],
  ["numDeletedRows", "row", "deleted"],
  ["numOutputRows", "row", "written"],
  ["numRemovedFiles", "file", "removed"],
  ["numAddedFiles", "file", "added"],
] as const;

function summary({ metrics, operation }: Version): string {
  const figures = JSON.parse(metrics || "{}");
  // A merge's output counts the rows that it only copied.
  return METRICS.filter(([key]) => Number(figures[key]) > 0 && !(operation === "MERGE" && key === "numOutputRows"))
    .map(([key, noun, verb]) => `${counted(Number(figures[key]), noun)} ${verb}`)
    .join(", ");
}

export function Versions({ table }: { table: Name }) {
  const sql = `SELECT version, unix_millis(timestamp) AS time, userName, operation, to_json(operationMetrics) AS metrics
    FROM (DESCRIBE HISTORY ${quoted(table)} LIMIT ${MOST_VERSIONS}) ORDER BY version DESC`;
  const history = useLoad((signal) => records<keyof Version>(sql, signal), [sql]);
  const [picked, setPicked] = useState<Version>();
  const page = (versions: Version[]) => {
    const shown = picked ?? versions[0];
    return (
      <Split initial={38}>
        <div class="scroll">
          <Table
            label="Versions"
            items={versions}
            picked={shown}
            onPick={setPicked}
            fields={[
              ["Version", (it) => it.version],
              ["Time", (it) => moment(it.time)],
              ["User", (it) => it.userName],
              ["Operation", (it) => it.operation],
              ["Effect", summary, "clip"],
            ]}
          />
          {versions.length === MOST_VERSIONS && <p class="empty">DESCRIBE HISTORY lists the older versions.</p>}
        </div>
        {shown && <Changes table={table} version={shown} />}
      </Split>
    );
  };
  return <Loaded load={history}>{page}</Loaded>;
}

/** Each row starts with its `_change_type`. */
async function changedRows(table: Name, version: number, signal: AbortSignal): Promise<Result> {
  const feed = `SELECT _change_type, * EXCEPT (_change_type, _commit_version, _commit_timestamp)
    FROM table_changes(:name, ${version}, ${version}) LIMIT ${MOST_ROWS}`;
  try {
    return await query({ sql: feed, parameters: { name: quoted(table) } }, signal);
  } catch (thrown) {
    if (!(thrown instanceof ServerError && thrown.sqlState)) throw thrown;
  }
  // Without a change feed, the two versions are compared on the columns that both have.
  const at = (number: number) => `${quoted(table)} VERSION AS OF ${number}`;
  const marked = (type: string, rows: string) => `SELECT '${type}' AS _change_type, * FROM (${rows})`;
  if (version === 0) return query({ sql: `${marked("insert", `SELECT * FROM ${at(0)}`)} LIMIT ${MOST_ROWS}` }, signal);
  const columnsAt = async (number: number) =>
    (await query({ sql: `SELECT * FROM ${at(number)} LIMIT 0` }, signal)).columns;
  const [before, after] = await Promise.all([columnsAt(version - 1), columnsAt(version)]);
  const common = after.filter(({ name, type_text }) =>
    before.some((it) => it.name === name && it.type_text === type_text),
  );
  if (common.length === 0)
    return query({ sql: `${marked("insert", `SELECT * FROM ${at(version)}`)} LIMIT ${MOST_ROWS}` }, signal);
  // Maps and variants cannot be compared, but their JSON can.
  const list = common.map(({ name, type_text }) =>
    /\b(map|variant)\b/i.test(type_text) ? `to_json(${quoted([name])}) AS ${quoted([name])}` : quoted([name]),
  );
  const only = (here: number, there: number) =>
    `SELECT ${list} FROM ${at(here)} EXCEPT ALL SELECT ${list} FROM ${at(there)}`;
  const sql = `${marked("delete", only(version - 1, version))} UNION ALL ${marked("insert", only(version, version - 1))}
    ORDER BY 2, 1 LIMIT ${MOST_ROWS}`;
  return query({ sql }, signal);
}

const isRemoval = (row: Row) => row[0] === "delete" || row[0] === "update_preimage";

/** Sets each row's old and new values side by side, on the guess that its first column is its key. */
function paired(rows: Row[]): Row[] {
  const collator = new Intl.Collator(undefined, { numeric: true });
  return rows.toSorted(
    (a, b) => collator.compare(a[1] ?? "", b[1] ?? "") || Number(isRemoval(b)) - Number(isRemoval(a)),
  );
}

function Changes({ table, version: { version, operation } }: { table: Name; version: Version }) {
  const changes = useLoad(
    async (signal) => {
      if (KEEPS_ROWS.test(operation)) return { columns: [], rows: [] };
      const { columns, rows } = await changedRows(table, Number(version), signal);
      return { columns, rows: paired(rows) };
    },
    [table, version],
  );
  return (
    <>
      <div class="toolbar">
        <h2>Rows changed in version {version}</h2>
        {changes.value?.rows.length === MOST_ROWS && <span class="muted">The first {count(MOST_ROWS)}</span>}
      </div>
      <Loaded load={changes}>
        {({ columns, rows }) =>
          rows.length === 0 ? (
            <Empty icon={Equal} title="No row that you can see changed" />
          ) : (
            <Grid
              label="Changed rows"
              columns={columns}
              rows={rows}
              rowClass={(row) => (isRemoval(row) ? "bad" : "good")}
            />
          )
        }
      </Loaded>
    </>
  );
}
