// One update: its tables as a graph, over their expectations and events.

import { useEffect, useRef, useState } from "preact/hooks";
import { iconOf } from "../catalog/kinds";
import { link } from "../shell/route";
import { leaf, parseName } from "../sql/names";
import { Badge, Meter, Status, Tabs } from "../ui/controls";
import { count, counted, moment, sentence } from "../ui/format";
import { Graph } from "../ui/Graph";
import { Table } from "../ui/lists";
import { useLoad } from "../ui/load";
import { Split } from "../ui/Split";
import { Loaded } from "../ui/states";
import { type Dataset, type Event, type Expectation, readUpdate } from "./update";

const LISTS = [
  ["expectations", "Expectations"],
  ["events", "Events"],
] as const;

/** `lastEvent` changes as the update goes on. */
export function UpdateView({ pipeline, id, lastEvent }: { pipeline: string; id: string; lastEvent: string }) {
  const update = useLoad((signal) => readUpdate(pipeline, id, signal), [pipeline, id]);
  const seen = useRef(lastEvent);
  useEffect(() => {
    if (seen.current !== lastEvent) update.reload();
    seen.current = lastEvent;
  }, [lastEvent]);
  const [picked, setPicked] = useState<string>();
  const [chosen, setChosen] = useState<(typeof LISTS)[number][0]>();
  return (
    <Loaded load={update}>
      {({ datasets, edges, events }) => {
        const expectations = datasets.filter((it) => !picked || it.id === picked).flatMap((it) => it.expectations);
        const hasFailed = events.some(({ level }) => level === "ERROR");
        const list = chosen ?? (hasFailed || expectations.length === 0 ? "events" : "expectations");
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
                {list === "events" ? (
                  <Events events={events.filter(({ dataset }) => !picked || dataset === picked)} />
                ) : (
                  <Expectations expectations={expectations} />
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

function Events({ events }: { events: Event[] }) {
  const tones: Record<string, string> = { ERROR: "toned bad", WARN: "toned warn" };
  return (
    <Table
      label="Events"
      items={events.toReversed()}
      fields={[
        ["Time", (event) => moment(event.time)],
        ["Type", (event) => sentence(event.event_type)],
        ["Message", (event) => <span class={tones[event.level]}>{event.message}</span>, "fill"],
      ]}
    />
  );
}
