// Jobs and their runs, from the tables of `system.lakeflow`. A `state` is RUNNING until there is a result.

import { records } from "../api/query";

export type Job = Record<"id" | "name" | "run_as" | "description", string>;
type Period = Record<"began" | "ended" | "state" | "error", string>;
export type Run = Period & Record<"id" | "trigger" | "started_by" | "parameters" | "repairs", string>;
export type Attempt = Period & Record<"id" | "task" | "attempt" | "iteration" | "input", string>;

export interface Task {
  id: string;
  /** Absent if the job has lost this task since the run. */
  type?: string;
  after: string[];
  /** Its own attempts, newest first. Those at the rows of a FOR EACH are read only when it is picked. */
  attempts: Attempt[];
}

export const MOST_RUNS = 100;
export const MOST_ROW_ATTEMPTS = 100;

const PERIOD = `unix_millis(period_start_time) AS began, unix_millis(period_end_time) AS ended,
  coalesce(result_state, 'RUNNING') AS state, error_message AS error`;

const ATTEMPTS = `SELECT run_id AS id, task_key AS task, attempt, iteration, input, ${PERIOD}
  FROM system.lakeflow.job_task_run_timeline WHERE job_id = :job AND job_run_id = :run`;

export function allJobs(signal: AbortSignal): Promise<Job[]> {
  return records("SELECT job_id AS id, name, run_as, description FROM system.lakeflow.jobs ORDER BY name", signal);
}

/** The newest first. */
export function runsOf(job: string, signal: AbortSignal): Promise<Run[]> {
  const sql = `SELECT run_id AS id, trigger_type AS trigger, started_by, job_parameters AS parameters, repairs, ${PERIOD}
    FROM system.lakeflow.job_run_timeline WHERE job_id = :job ORDER BY run_id DESC LIMIT ${MOST_RUNS}`;
  return records(sql, signal, { job });
}

/** The job's tasks as they are now, with what became of each in a run. */
export async function tasksOf(job: string, run: string | undefined, signal: AbortSignal): Promise<Task[]> {
  const sql = `SELECT task_key AS id, task_type AS type, to_json(depends_on_keys) AS needs
    FROM system.lakeflow.job_tasks WHERE job_id = :job`;
  const [defined, attempts] = await Promise.all([
    records<"id" | "type" | "needs">(sql, signal, { job }),
    run ? records<keyof Attempt>(`${ATTEMPTS} AND iteration IS NULL ORDER BY run_id DESC`, signal, { job, run }) : [],
  ]);
  return [...new Set([...defined.map(({ id }) => id), ...attempts.map(({ task }) => task)])].map((id) => {
    const { type, needs } = defined.find((task) => task.id === id) ?? {};
    return { id, type, after: JSON.parse(needs || "[]"), attempts: attempts.filter(({ task }) => task === id) };
  });
}

/** Those that did not succeed come first, since a FOR EACH may have thousands. */
export function rowAttemptsOf(job: string, run: string, task: string, signal: AbortSignal): Promise<Attempt[]> {
  const sql = `${ATTEMPTS} AND task_key = :task AND iteration IS NOT NULL
    ORDER BY result_state <=> 'SUCCEEDED', run_id DESC LIMIT ${MOST_ROW_ATTEMPTS}`;
  return records(sql, signal, { job, run, task });
}

/** So far, if it has not ended. */
export const elapsed = ({ began, ended, state }: Period) =>
  (state === "RUNNING" ? Date.now() : Number(ended || began)) - Number(began);
