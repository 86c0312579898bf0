// One run's tasks as a graph, beside the attempts of the task that is picked.

import { useState } from "preact/hooks";
import { Badge, Status, toneOf } from "../ui/controls";
import { counted, duration, moment } from "../ui/format";
import { type Edge, Graph } from "../ui/Graph";
import { useLoad, usePolling, useReloadOn } from "../ui/load";
import { Failure, Loaded } from "../ui/states";
import { type Attempt, elapsed, MOST_ROW_ATTEMPTS, type Run, rowAttemptsOf, type Task, tasksOf } from "./runs";

const POLL_MS = 1500;

/** Without a run, it draws the job as it is defined. */
export function RunGraph({ job, run }: { job: string; run?: Run }) {
  const load = useLoad((signal) => tasksOf(job, run?.id, signal), [job, run?.id]);
  usePolling(load, run?.state === "RUNNING" ? POLL_MS : undefined);
  useReloadOn(load, JSON.stringify(run));
  const [picked, setPicked] = useState<string>();
  return (
    <Loaded load={load}>
      {(tasks) => {
        const shown =
          tasks.find(({ id }) => id === picked) ?? tasks.find(({ attempts }) => toneOf(attempts[0]?.state) === "bad");
        return (
          <div class="beside">
            <Graph
              label="Tasks"
              nodes={tasks}
              edges={tasks.flatMap(({ id, after }) => after.map((earlier): Edge => [earlier, id]))}
              direction="LR"
              nodeSize={{ width: 176, height: 56 }}
            >
              {(task) => <Node task={task} run={run} isShown={task === shown} onClick={() => setPicked(task.id)} />}
            </Graph>
            {shown && run && <Attempts key={shown.id} job={job} run={run.id} task={shown} />}
          </div>
        );
      }}
    </Loaded>
  );
}

function Node({ task, run, isShown, onClick }: { task: Task; run?: Run; isShown: boolean; onClick: () => void }) {
  const [latest] = task.attempts;
  return (
    <button
      type="button"
      class={`node ${toneOf(latest?.state) ?? ""}`}
      title={task.id}
      aria-current={isShown}
      onClick={onClick}
    >
      <span class="row">
        <strong class="ellipsis grow">{task.id}</strong>
        {task.attempts.length > 1 && <Badge>{counted(task.attempts.length, "attempt")}</Badge>}
      </span>
      <span class="row muted">
        {latest ? <Status status={latest.state} /> : run ? run.state === "RUNNING" ? "Waiting" : "Not run" : task.type}
        {latest && latest.state !== "SKIPPED" && duration(elapsed(latest))}
      </span>
    </button>
  );
}

function Attempts({ job, run, task }: { job: string; run: string; task: Task }) {
  const rows = useLoad((signal) => rowAttemptsOf(job, run, task.id, signal), [job, run, task.id]);
  usePolling(rows, task.attempts[0]?.state === "RUNNING" ? POLL_MS : undefined);
  useReloadOn(rows, JSON.stringify(task.attempts));
  return (
    <aside class="aside task" aria-label={`Attempts of ${task.id}`}>
      <h2>
        {task.id} {task.type && <Badge>{task.type}</Badge>}
      </h2>
      {task.attempts.length === 0 && <p class="none">It has no attempt in this run.</p>}
      <ol class="attempts">{task.attempts.map(attemptItem)}</ol>
      {rows.error && <Failure error={rows.error} />}
      {rows.value && rows.value.length > 0 && (
        <>
          <h3>
            {rows.value.length < MOST_ROW_ATTEMPTS
              ? "For each row"
              : `For each row: ${MOST_ROW_ATTEMPTS} of the attempts`}
          </h3>
          <ol class="attempts">{rows.value.map(attemptItem)}</ol>
        </>
      )}
    </aside>
  );
}

function attemptItem(attempt: Attempt) {
  return (
    <li key={attempt.id}>
      <p class="row">
        <Status status={attempt.state} />
        <span class="muted grow">attempt {attempt.attempt}</span>
        <span class="muted" title={moment(attempt.began)}>
          {duration(elapsed(attempt))}
        </span>
      </p>
      {attempt.input && <code>{attempt.input}</code>}
      {attempt.error && <pre class={`toned ${toneOf(attempt.state) ?? ""}`}>{attempt.error}</pre>}
    </li>
  );
}
