import { History, RefreshCw, SquareTerminal, X } from "lucide-preact";
import { useState } from "preact/hooks";
import { get } from "../api/http";
import { openInEditor } from "../editor/tabs";
import { Sql } from "../sql/Sql";
import { Button, Checkbox, Filter, Select, Status } from "../ui/controls";
import { bytes, count, duration, moment, shown } from "../ui/format";
import { Facts, type Field, Table } from "../ui/lists";
import { useAction, useLoad } from "../ui/load";
import { Empty, Failure, Loaded } from "../ui/states";
import { Plan } from "./Plan";

type Metric = "read_bytes" | "read_files_count" | "pruned_files_count" | "rows_read_count" | "spill_to_disk_bytes";

interface Statement {
  query_id: string;
  status: string;
  query_text: string;
  user_name: string;
  client_application?: string;
  query_start_time_ms: number;
  duration?: number;
  rows_produced?: number;
  error_message?: string;
  metrics?: Partial<Record<Metric, number>>;
}

interface Page {
  res?: Statement[];
  has_next_page?: boolean;
  next_page_token?: string;
}

const PATH = "/api/2.0/sql/history/queries";

const STATUSES = [
  ["", "Any"],
  ["FINISHED", "Finished"],
  ["FAILED", "Failed"],
  ["CANCELED", "Canceled"],
] as const;

const FIELDS: Field<Statement>[] = [
  ["Status", (it) => <Status status={it.status} />],
  ["Statement", (it) => <code>{it.query_text.slice(0, 300)}</code>, "clip"],
  ["Time", (it) => shown(it.duration, duration), "number"],
  ["Rows", (it) => it.status === "FINISHED" && shown(it.rows_produced, count), "number"],
  ["User", (it) => it.user_name],
  ["Client", (it) => it.client_application],
  ["Started", (it) => moment(it.query_start_time_ms)],
];

export function HistoryPage() {
  const [status, setStatus] = useState("");
  const [withBrowsing, setWithBrowsing] = useState(false);
  const [filter, setFilter] = useState("");
  const [picked, setPicked] = useState<Statement>();
  const search = {
    max_results: "100",
    include_metrics: "true",
    ...(status && { "filter_by.statuses": status }),
    ...(!withBrowsing && { exclude_application: "console browsing" }),
  };
  const first = useLoad((signal) => get<Page>(PATH, search, signal), [search]);
  // Later pages belong to the first page that they follow, and go when it does.
  const [later, setLater] = useState<{ after?: Page; pages: Page[] }>({ pages: [] });
  const older = useAction();

  const list = (page: Page) => {
    const pages = [page, ...(later.after === page ? later.pages : [])];
    const { has_next_page, next_page_token = "" } = pages.at(-1) ?? page;
    const loadOlder = async () => {
      const next = await get<Page>(PATH, { ...search, page_token: next_page_token });
      setLater({ after: page, pages: [...pages.slice(1), next] });
    };
    const statements = pages
      .flatMap(({ res }) => res ?? [])
      .filter((it) => `${it.user_name} ${it.query_text}`.toLowerCase().includes(filter.toLowerCase()));
    const more = has_next_page && (
      <Button label="Load older" disabled={older.busy} onClick={() => older.start(loadOlder)} />
    );
    if (statements.length === 0) {
      return (
        <Empty icon={History} title={filter || status ? "No statement matches" : "No statements yet"}>
          <p>Statements from the editor and from every other client are listed here.</p>
          {more}
        </Empty>
      );
    }
    return (
      <div class="scroll">
        <Table
          label="Statements"
          items={statements}
          fields={picked ? FIELDS.slice(0, 3) : FIELDS}
          picked={picked}
          onPick={setPicked}
        />
        {more && <div class="empty">{more}</div>}
      </div>
    );
  };
  return (
    <div class="pane">
      <div class="toolbar">
        <Filter label="Find text or a user" value={filter} onChange={setFilter} />
        <Select label="Status" value={status} options={STATUSES} onChange={setStatus} />
        <Checkbox label="Include the console's browsing" value={withBrowsing} onChange={setWithBrowsing} />
        <span class="grow" />
        <Button look="icon" icon={RefreshCw} label="Reload" onClick={first.reload} />
      </div>
      <div class="beside">
        <div class="pane">
          <Loaded load={first}>{list}</Loaded>
          {older.error && <Failure error={older.error} />}
        </div>
        {picked && <Details key={picked.query_id} statement={picked} onClose={() => setPicked(undefined)} />}
      </div>
    </div>
  );
}

function Details({ statement, onClose }: { statement: Statement; onClose: () => void }) {
  const { query_text: sql, metrics = {}, error_message } = statement;
  return (
    <section class="pane statement" aria-label="Statement">
      <div class="toolbar">
        <Status status={statement.status} />
        <span class="muted grow ellipsis">
          {statement.user_name} · {moment(statement.query_start_time_ms)}
        </span>
        <Button look="quiet" icon={SquareTerminal} label="Open in editor" onClick={() => openInEditor({ sql })} />
        <Button look="icon" icon={X} label="Close" onClick={onClose} />
      </div>
      <div class="padded">
        <Sql text={sql} />
        {error_message && <Failure error={new Error(error_message)} />}
        <Facts
          inline
          facts={[
            ["Time", shown(statement.duration, duration)],
            ["Rows", shown(statement.rows_produced, count)],
            ["Rows read", shown(metrics.rows_read_count, count)],
            ["Bytes read", shown(metrics.read_bytes, bytes)],
            ["Files read", shown(metrics.read_files_count, count)],
            ["Files skipped", shown(metrics.pruned_files_count, count)],
            ["Spilled", shown(metrics.spill_to_disk_bytes || undefined, bytes)],
          ]}
        />
      </div>
      <Plan statement={statement.query_id} />
    </section>
  );
}
