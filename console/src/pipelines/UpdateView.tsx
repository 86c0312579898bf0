// One update: its tables as a graph, over their expectations and events.

import { useState } from "preact/hooks";
import { iconOf } from "../catalog/kinds";
import { link } from "../shell/route";
import { leaf, parseName } from "../sql/names";
import { Badge, Meter, Status, Tabs } from "../ui/controls";
import { count, counted, duration, moment, sentence, shown } from "../ui/format";
import { Graph } from "../ui/Graph";
import { Table } from "../ui/lists";
import { useLoad, useReloadOn } from "../ui/load";
import { Split } from "../ui/Split";
import { Loaded } from "../ui/states";
import { type Dataset, type Event, type Expectation, MOST_EVENTS, readUpdate, type Stream } from "./update";

const LISTS = [
  ["expectations", "Expectations"],
  ["streams", "Streams"],
  ["events", "Events"],
] as const;

/** `lastEvent` changes as the update goes on. */
export function UpdateView({ pipeline, id, lastEvent }: { pipeline: string; id: string; lastEvent: string }) {
  const update = useLoad((signal) => readUpdate(pipeline, id, signal), [pipeline, id]);
  useReloadOn(update, lastEvent);
  const [picked, setPicked] = useState<string>();
  const [chosen, setChosen] = useState<(typeof LISTS)[number][0]>();
  return (
    <Loaded load={update}>
      {({ datasets, edges, events }) => {
        const inFocus = datasets.filter((it) => !picked || it.id === picked);
        const [expectations, streams] = [inFocus.flatMap((it) => it.expectations), inFocus.flatMap((it) => it.streams)];
        const hasFailed = datasets.some(({ status }) => status === "FAILED");
        const fullest = streams.length > 0 ? "streams" : expectations.length > 0 ? "expectations" : "events";
        const list = chosen ?? (hasFailed ? "events" : fullest);
        return (
          <Split initial={62}>
            {datasets.length === 0 ? (
              <p class="empty">The update has reached no table.</p>
            ) : (
              <Graph
                label="Pipeline"
                nodes={datasets}
                edges={edges}
                direction="LR"
                nodeSize={{ width: 216, height: 76 }}
              >
                {(dataset) => (
                  <Node
                    dataset={dataset}
                    isPicked={dataset.id === picked}
                    onClick={() => setPicked(dataset.id === picked ? undefined : dataset.id)}
                  />
                )}
              </Graph>
            )}
            <div class="pane">
              <div class="toolbar">
                <Tabs label="About this update" tabs={LISTS} value={list} onChange={setChosen} />
                <span class="grow" />
                {picked && <a href={link(["catalog", ...parseName(picked)])}>{picked}</a>}
              </div>
              <div class="scroll">
                {list === "expectations" && <Expectations expectations={expectations} />}
                {list === "streams" && <Streams streams={streams} />}
                {list === "events" && <Events events={events.filter(({ dataset }) => !picked || dataset === picked)} />}
                {list === "events" && events.length === MOST_EVENTS && (
                  <p class="empty">event_log() has the earlier events.</p>
                )}
              </div>
            </div>
          </Split>
        );
      }}
    </Loaded>
  );
}

function Node({ dataset, isPicked, onClick }: { dataset: Dataset; isPicked: boolean; onClick: () => void }) {
  const { id, kind, status, written, dropped, expectations } = dataset;
  const Icon = iconOf(kind);
  const broken = expectations.filter((it) => it.failed_records > 0).length;
  return (
    <button
      type="button"
      class={kind || status ? "node" : "node outside"}
      title={id}
      aria-current={isPicked}
      onClick={onClick}
    >
      <strong class="row">
        <Icon />
        <span class="ellipsis">{leaf(parseName(id))}</span>
      </strong>
      <span class="row muted">
        <span class="grow ellipsis">{kind ? sentence(kind) : !status && "Outside the pipeline"}</span>
        {expectations.length > 0 && (
          <Badge
            tone={broken ? "warn" : "good"}
          >{`${expectations.length - broken} of ${expectations.length} met`}</Badge>
        )}
      </span>
      {status && (
        <span class="row">
          <Status status={status} />
          <span class="muted ellipsis">
            {written !== undefined && counted(written, "row")}
            {dropped > 0 && `, ${count(dropped)} dropped`}
          </span>
        </span>
      )}
    </button>
  );
}

function Expectations({ expectations }: { expectations: Expectation[] }) {
  if (expectations.length === 0) return <p class="empty">No expectation was checked.</p>;
  const share = (it: Expectation) => it.passed_records / (it.passed_records + it.failed_records);
  return (
    <Table
      label="Expectations"
      items={expectations}
      fields={[
        ["Expectation", (it) => <strong>{it.name}</strong>],
        ["Table", (it) => it.dataset, "clip"],
        ["Passed", (it) => count(it.passed_records), "number"],
        [
          "Failed",
          (it) => <span class={it.failed_records ? "toned warn" : "muted"}>{count(it.failed_records)}</span>,
          "number",
        ],
        ["Share passed", (it) => <Meter share={share(it)} tone={it.failed_records ? "warn" : "good"} />],
      ]}
    />
  );
}

function Streams({ streams }: { streams: Stream[] }) {
  if (streams.length === 0) return <p class="empty">No flow has a backlog or a watermark.</p>;
  return (
    <Table
      label="Streams"
      items={streams}
      fields={[
        ["Flow", (it) => <strong>{it.flow}</strong>, "clip"],
        ["Backlog", (it) => shown(it.backlog_records, (records) => counted(records, "record")), "number"],
        ["Behind by", (it) => shown(it.backlog_seconds, (seconds) => duration(seconds * 1000)), "number"],
        ["Watermark", (it) => it.watermark],
        ["Late rows", (it) => shown(it.num_late_rows, count), "number"],
      ]}
    />
  );
}

function Events({ events }: { events: Event[] }) {
  const tones: Record<string, string> = { ERROR: "toned bad", WARN: "toned warn" };
  return (
    <Table
      label="Events"
      items={events}
      fields={[
        ["Time", (event) => moment(event.time)],
        ["Type", (event) => sentence(event.event_type)],
        ["Message", (event) => <span class={tones[event.level]}>{event.message}</span>, "fill"],
      ]}
    />
  );
}
