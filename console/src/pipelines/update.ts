// Reads one update of a pipeline out of its event log.

import { records } from "../api/query";
import type { Edge } from "../ui/Graph";

export type Event = Record<"time" | "level" | "message" | "event_type" | "dataset", string>;

/** Of a flow's latest batch. A stream has those that apply to it. */
export interface StreamMetrics {
  backlog_records?: number;
  backlog_seconds?: number;
  watermark?: string;
  num_late_rows?: number;
}

export type Stream = StreamMetrics & { flow: string };

export interface Expectation {
  name: string;
  dataset: string;
  passed_records: number;
  failed_records: number;
}

export interface Dataset {
  /** Its full name. */
  id: string;
  /** A `table_type`. A table that the pipeline only reads has neither this nor a status. */
  kind?: string;
  status?: string;
  written?: number;
  dropped: number;
  expectations: Expectation[];
  streams: Stream[];
}

interface Details {
  flow_definition?: { input_datasets: { name: string }[]; flow_type: string };
  flow_progress?: {
    status: string;
    metrics?: StreamMetrics & { num_output_rows?: number };
    data_quality?: { dropped_records: number; expectations: Expectation[] };
  };
}

const UPDATES = `SELECT origin.update_id AS id, unix_millis(min(timestamp)) AS began, unix_millis(max(timestamp)) AS ended,
    max(nullif(details:update_progress.state, 'RUNNING')) AS state
  FROM event_log(:pipeline) GROUP BY 1 ORDER BY 2 DESC LIMIT 50`;

export const MOST_EVENTS = 200;

const EVENTS = `SELECT unix_millis(timestamp) AS time, level, message, event_type, origin.dataset_name AS dataset
  FROM event_log(:pipeline) WHERE origin.update_id = :id ORDER BY sequence.control_plane_seq_no DESC LIMIT ${MOST_EVENTS}`;

// A continuous update logs each batch, without end. So of each flow's events of a kind, only the latest is read.
const LATEST = `SELECT event_type, origin.dataset_name AS dataset, origin.flow_name AS flow, details
  FROM event_log(:pipeline) WHERE origin.update_id = :id AND event_type IN ('flow_definition', 'flow_progress')
  QUALIFY row_number() OVER (
    PARTITION BY origin.flow_name, event_type, details:flow_progress.status ORDER BY sequence.control_plane_seq_no DESC) = 1
  ORDER BY sequence.control_plane_seq_no`;

const DEFINITIONS = `SELECT origin.dataset_name AS dataset, origin.flow_name AS flow, max_by(details, timestamp) AS details
  FROM event_log(:pipeline) WHERE event_type = 'flow_definition' GROUP BY origin.dataset_name, origin.flow_name`;

/** The newest first. One that has not ended has no state. */
export function updatesOf(pipeline: string, signal: AbortSignal) {
  return records<"id" | "began" | "ended" | "state">(UPDATES, signal, { pipeline });
}

export async function readUpdate(pipeline: string, id: string, signal: AbortSignal) {
  const [events, latest] = await Promise.all([
    records<keyof Event>(EVENTS, signal, { pipeline, id }),
    records<"event_type" | "dataset" | "flow" | "details">(LATEST, signal, { pipeline, id }),
  ]);
  const datasets = new Map<string, Dataset>();
  const edges: Edge[] = [];
  const named = (name: string) => {
    const dataset = datasets.get(name) ?? { id: name, dropped: 0, expectations: [], streams: [] };
    datasets.set(name, dataset);
    return dataset;
  };
  // A table that failed or was skipped has no definition in this update. Another's keeps it in its place in the graph.
  const defined = new Set(latest.filter((it) => it.event_type === "flow_definition").map((it) => it.dataset));
  const lacking = new Set(latest.map((it) => it.dataset).filter((name) => !defined.has(name)));
  const borrowed =
    lacking.size > 0 ? await records<"dataset" | "flow" | "details">(DEFINITIONS, signal, { pipeline }) : [];
  for (const event of [...latest, ...borrowed.filter((it) => lacking.has(it.dataset))]) {
    const dataset = named(event.dataset);
    const { flow_definition: definition, flow_progress: progress }: Details = JSON.parse(event.details);
    if (definition) {
      dataset.kind = definition.flow_type.endsWith("VIEW") ? definition.flow_type : "STREAMING_TABLE";
      edges.push(...definition.input_datasets.map(({ name }): Edge => [named(name).id, dataset.id]));
    }
    if (!progress) continue;
    // A table with several flows has an event for each.
    const written = progress.metrics?.num_output_rows;
    dataset.status = progress.status;
    if (typeof written === "number") dataset.written = (dataset.written ?? 0) + written;
    const { backlog_records, backlog_seconds, watermark, num_late_rows } = progress.metrics ?? {};
    if ((backlog_records ?? backlog_seconds ?? watermark ?? num_late_rows ?? null) !== null)
      dataset.streams.push({ flow: event.flow, ...progress.metrics });
    dataset.dropped += progress.data_quality?.dropped_records ?? 0;
    dataset.expectations.push(...(progress.data_quality?.expectations ?? []));
  }
  return { events, edges, datasets: [...datasets.values()] };
}
