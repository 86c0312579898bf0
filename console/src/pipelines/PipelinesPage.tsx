import { Play, RefreshCw, Square, Workflow } from "lucide-preact";
import { useRef, useState } from "preact/hooks";
import { get } from "../api/http";
import { query } from "../api/query";
import { listing } from "../catalog/listing";
import { Schedule } from "../jobs/Schedule";
import type { Route } from "../shell/route";
import { parseName, quoted } from "../sql/names";
import { Sql } from "../sql/Sql";
import { Button, Select, Status } from "../ui/controls";
import { duration, moment, sentence } from "../ui/format";
import { useAction, useLoad, usePolling } from "../ui/load";
import { Shelf } from "../ui/Shelf";
import { Empty, Failure, Loaded } from "../ui/states";
import { UpdateView } from "./UpdateView";
import { updatesOf } from "./update";

interface Pipeline {
  pipeline_id: string;
  name: string;
  state: string;
  creator_user_name: string;
}

const POLL_MS = { running: 2000, idle: 15_000 };

export function PipelinesPage({ path }: Route) {
  const load = useLoad((signal) => get<{ statuses?: Pipeline[] }>("/api/2.0/pipelines", {}, signal), []);
  const page = ({ statuses: pipelines = [] }: { statuses?: Pipeline[] }) => {
    const shown = pipelines.find(({ name }) => name === path[0]) ?? pipelines[0];
    if (!shown) {
      return (
        <Empty icon={Workflow} title="No pipelines">
          <p>A pipeline is a folder of SQL that keeps tables up to date as files arrive. Create one in the editor:</p>
          <Sql text="CREATE PIPELINE main.default.sales FROM '/Volumes/main/default/code/sales'" />
        </Empty>
      );
    }
    return (
      <div class="beside">
        <Shelf
          title="Pipelines"
          entries={pipelines.map(({ name }) => ({
            path: ["pipelines", name],
            name,
            icon: Workflow,
            isCurrent: name === shown.name,
          }))}
        />
        <PipelineView key={shown.pipeline_id} pipeline={shown} />
      </div>
    );
  };
  return (
    <div class="pane">
      <Loaded load={load}>{page}</Loaded>
    </div>
  );
}

function PipelineView({ pipeline }: { pipeline: Pipeline }) {
  const name = quoted(parseName(pipeline.name));
  const updates = useLoad((signal) => updatesOf(name, signal), [name]);
  const [picked, setPicked] = useState<string>();
  const refresh = useAction();
  const control = useRef<AbortController>(null);
  const update = updates.value?.find(({ id }) => id === picked) ?? updates.value?.[0];

  const isLive = refresh.busy || updates.value?.[0]?.state === "";
  usePolling(updates, isLive ? POLL_MS.running : POLL_MS.idle);

  const start = async () => {
    control.current = new AbortController();
    const { signal } = control.current;
    setPicked(undefined);
    try {
      await query({ sql: `REFRESH PIPELINE ${name}`, read_only: false }, signal);
    } catch (thrown) {
      if (!signal.aborted) throw thrown;
    } finally {
      updates.reload();
      listing.reload();
    }
  };
  return (
    <div class="pane">
      <header class="heading">
        <h1 class="ellipsis">{pipeline.name}</h1>
        <span class="muted grow">by {pipeline.creator_user_name}</span>
        {refresh.busy ? (
          <Button icon={Square} label="Cancel" onClick={() => control.current?.abort()} />
        ) : (
          <Button look="primary" icon={Play} label="Start an update" onClick={() => refresh.start(start)} />
        )}
      </header>
      <Schedule type="PIPELINE" name={pipeline.name} latestRun={updates.value?.[0]?.id} onChange={updates.reload} />
      {refresh.error && <Failure error={refresh.error} />}
      <Loaded load={updates}>
        {(all) =>
          update ? (
            <>
              <div class="toolbar">
                <Select
                  label="Update"
                  value={update.id}
                  options={all.map(
                    ({ id, began, state }) =>
                      [id, moment(began) + (state === "FAILED" ? `, ${sentence(state)}` : "")] as const,
                  )}
                  onChange={setPicked}
                />
                <Status status={update.state || (update === all[0] ? "RUNNING" : "UNFINISHED")} />
                <span class="muted grow">
                  {update.state
                    ? duration(Number(update.ended) - Number(update.began))
                    : `last event ${moment(update.ended)}`}
                </span>
                <Button look="icon" icon={RefreshCw} label="Reload" onClick={updates.reload} />
              </div>
              <UpdateView key={update.id} pipeline={name} id={update.id} lastEvent={update.ended + update.state} />
            </>
          ) : (
            <Empty icon={Workflow} title="No updates yet">
              <p>The graph is drawn from an update's events.</p>
            </Empty>
          )
        }
      </Loaded>
    </div>
  );
}
