// What a run gave: each statement's rows, chart and plan, or the reason that there are none.

import { CircleCheck, CircleSlash, Download, Play } from "lucide-preact";
import { useEffect, useState } from "preact/hooks";
import { Reasons } from "../access/Reasons";
import { mainResult, type Result } from "../api/query";
import { Plan } from "../history/Plan";
import { Chart } from "../results/Chart";
import { downloadCsv } from "../results/csv";
import { Grid } from "../results/Grid";
import { references } from "../sql/references";
import { Badge, Button, Select, Tabs } from "../ui/controls";
import { counted, duration } from "../ui/format";
import { Empty, Failure, Notice, Spinner } from "../ui/states";
import { errorOffset } from "./run";
import { type Run, type Tab, updateTab } from "./tabs";

export const MODIFIER = /Mac|iPad/.test(navigator.userAgent) ? "⌘" : "Ctrl";

const VIEWS = [
  ["rows", "Rows"],
  ["chart", "Chart"],
  ["plan", "Plan"],
] as const;
type View = (typeof VIEWS)[number][0];

export function Output({ tab, onJump }: { tab: Tab; onJump: (offset: number) => void }) {
  const [view, setView] = useState<View>(tab.chart ? "chart" : "rows");
  const [picked, setPicked] = useState<Result>();
  const { run } = tab;
  if (!run) {
    return (
      <Empty icon={Play} title="Results appear here">
        <p>
          <kbd>{MODIFIER}</kbd> <kbd>Enter</kbd> runs the selection, or everything. With <kbd>Shift</kbd> it runs the
          statement at the cursor.
        </p>
      </Empty>
    );
  }
  const followed = run.status === "ended" && !run.error ? mainResult(run.results) : run.results.at(-1);
  const result = picked && run.results.includes(picked) ? picked : followed;
  const at = result ? run.results.indexOf(result) : 0;
  const offset = errorOffset(tab);
  return (
    <>
      <div class="toolbar">
        <Tabs label="Result" tabs={VIEWS} value={view} onChange={setView} />
        <span class="grow" />
        {run.results.length > 1 && (
          <Select
            label="Statement"
            value={`${at}`}
            options={run.results.map(({ text }, index) => [`${index}`, `${index + 1}. ${text.slice(0, 60)}`] as const)}
            onChange={(index) => setPicked(run.results[Number(index)])}
          />
        )}
        {run.viewAs && <Badge tone="warn">As {run.viewAs}</Badge>}
        <Progress run={run} result={result} />
        <Button
          look="quiet"
          icon={Download}
          label="CSV"
          title="Download these rows"
          disabled={!result?.done || result.columns.length === 0}
          onClick={() => result && downloadCsv(tab.title, result.columns, result.rows)}
        />
      </div>
      <div class="beside">
        <div class="pane">
          {run.error && (
            <Failure error={run.error}>
              {offset !== undefined && (
                <Button label={`Line ${tab.sql.slice(0, offset).split("\n").length}`} onClick={() => onJump(offset)} />
              )}
            </Failure>
          )}
          {result && result.notices.length > 0 && <Notice>{result.notices.join("\n")}</Notice>}
          <Body key={`${run.began} ${at}`} tab={tab} run={run} result={result} view={view} />
        </div>
        {run.viewAs && run.status === "ended" && (
          <Reasons
            key={run.began}
            user={run.viewAs}
            named={references(result?.text ?? run.source.text, tab).map(({ name }) => name)}
            read={result?.done?.objects}
          />
        )}
      </div>
    </>
  );
}

function Body({ tab, run, result, view }: { tab: Tab; run: Run; result?: Result; view: View }) {
  if (!result?.done && (view !== "rows" || !result?.rows.length)) {
    if (run.status === "running") return <Spinner label="Running" />;
    if (run.status === "canceled") return <Empty icon={CircleSlash} title="The statement was canceled" />;
    return run.error ? null : <Empty icon={CircleSlash} title="There was no statement to run" />;
  }
  if (view === "plan" && result.done) return <Plan statement={result.done.statement_id} />;
  if (result.columns.length === 0) return <Empty icon={CircleCheck} title={result.done?.tag ?? "Done"} />;
  if (view === "rows") return <Grid label="Rows" columns={result.columns} rows={result.rows} />;
  return <Chart result={result} wanted={tab.chart} onChange={(chart) => updateTab(tab.key, { chart })} />;
}

function Progress({ run, result }: { run: Run; result?: Result }) {
  const [, setNow] = useState(0);
  const isRunning = run.status === "running";
  useEffect(() => {
    const timer = isRunning ? setInterval(() => setNow(Date.now()), 200) : undefined;
    return () => clearInterval(timer);
  }, [isRunning]);
  const { done, rows = [], columns = [] } = result ?? {};
  const size = columns.length > 0 ? rows.length : done?.row_count;
  const time = isRunning ? Date.now() - run.began : done?.duration_ms;
  const parts = [
    typeof size === "number" && (done || size > 0) && counted(size, "row"),
    time !== undefined && duration(time),
    run.status === "canceled" && "Canceled",
  ];
  return (
    <span class="row muted progress" role="status" aria-busy={isRunning}>
      {done?.truncated && <Badge tone="warn">More rows were left out</Badge>}
      {parts.filter(Boolean).join(" · ")}
    </span>
  );
}
