import "./jobs.css";
import { ListChecks, Play, Square, Wrench } from "lucide-preact";
import { useState } from "preact/hooks";
import { query } from "../api/query";
import type { Route } from "../shell/route";
import { parseName, quoted } from "../sql/names";
import { Sql } from "../sql/Sql";
import { Button, Status } from "../ui/controls";
import { counted, duration, moment } from "../ui/format";
import { type Field, Table } from "../ui/lists";
import { useAction, useLoad, usePolling } from "../ui/load";
import { Shelf } from "../ui/Shelf";
import { Split } from "../ui/Split";
import { Empty, Failure, Loaded } from "../ui/states";
import { RunGraph } from "./RunGraph";
import { allJobs, elapsed, type Job, MOST_RUNS, type Run, runsOf } from "./runs";
import { Schedule } from "./Schedule";

const POLL_MS = { running: 1500, idle: 15_000 };

const EXAMPLE = `CREATE JOB nightly SCHEDULE EVERY 1 DAY
  TASK load AS PIPELINE sales
  TASK tidy AFTER load AS 'OPTIMIZE orders'`;

const FIELDS: Field<Run>[] = [
  ["Status", (run) => <Status status={run.state} />],
  ["Started", (run) => moment(run.began)],
  ["Time", (run) => duration(elapsed(run)), "number"],
  ["By", (run) => (run.trigger === "CRON" ? "Schedule" : run.started_by)],
  ["Repairs", (run) => Number(run.repairs) || "", "number"],
  ["Parameters", (run) => run.parameters !== "{}" && <code>{run.parameters}</code>],
  ["Error", (run) => <span title={run.error}>{run.error}</span>, "clip"],
];

export function JobsPage({ path }: Route) {
  const page = (jobs: Job[]) => {
    const shown = jobs.find(({ name }) => name === path[0]) ?? jobs[0];
    if (!shown) {
      return (
        <Empty icon={ListChecks} title="No jobs">
          <p>A job runs tasks in order, by hand or on a schedule. Create one in the editor:</p>
          <Sql text={EXAMPLE} />
        </Empty>
      );
    }
    const entries = jobs.map(({ name }) => ({
      path: ["jobs", name],
      name,
      icon: ListChecks,
      isCurrent: name === shown.name,
    }));
    return (
      <div class="beside">
        <Shelf title="Jobs" entries={entries} />
        <JobView key={shown.id} job={shown} />
      </div>
    );
  };
  return (
    <div class="pane">
      <Loaded load={useLoad(allJobs, [])}>{page}</Loaded>
    </div>
  );
}

function JobView({ job }: { job: Job }) {
  const runs = useLoad((signal) => runsOf(job.id, signal), [job.id]);
  usePolling(runs, runs.value?.some(({ state }) => state === "RUNNING") ? POLL_MS.running : POLL_MS.idle);
  const [picked, setPicked] = useState<string>();
  const action = useAction();
  const run = runs.value?.find(({ id }) => id === picked) ?? runs.value?.[0];
  const name = quoted(parseName(job.name));
  const button = (sql: string, then: string | undefined) => ({
    disabled: action.busy,
    onClick: () =>
      action.start(async () => {
        await query({ sql, read_only: false }).finally(runs.reload);
        setPicked(then);
      }),
  });
  return (
    <div class="pane">
      <header class="heading">
        <h1 class="ellipsis">{job.name}</h1>
        <span class="muted grow ellipsis">
          runs as {job.run_as}
          {job.description && ` · ${job.description}`}
        </span>
        {run?.state === "RUNNING" && (
          <Button icon={Square} label="Cancel" {...button(`CANCEL JOB ${name} RUN ${run.id}`, run.id)} />
        )}
        {run && ["FAILED", "TIMED_OUT", "CANCELLED"].includes(run.state) && (
          <Button
            icon={Wrench}
            label="Repair"
            title="Run again what did not succeed"
            {...button(`REPAIR JOB ${name} RUN ${run.id} ASYNC`, run.id)}
          />
        )}
        <Button look="primary" icon={Play} label="Run now" {...button(`RUN JOB ${name} ASYNC`, undefined)} />
      </header>
      <Schedule type="JOB" name={job.name} latestRun={runs.value?.[0]?.id} onChange={runs.reload} />
      {action.error && <Failure error={action.error} />}
      <Loaded load={runs}>
        {(all) => (
          <Split initial={60}>
            <div class="pane run">
              <RunGraph job={job.id} run={run} />
            </div>
            <div class="scroll">
              {all.length === 0 ? (
                <p class="empty">No runs yet.</p>
              ) : (
                <Table label="Runs" items={all} fields={FIELDS} picked={run} onPick={({ id }) => setPicked(id)} />
              )}
              {all.length === MOST_RUNS && <p class="empty">These are the last {counted(MOST_RUNS, "run")}.</p>}
            </div>
          </Split>
        )}
      </Loaded>
    </div>
  );
}
