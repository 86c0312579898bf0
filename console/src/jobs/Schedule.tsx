// The schedule of a job or a pipeline.

import { CalendarClock, Pause, Play } from "lucide-preact";
import { query, records } from "../api/query";
import { parseName, quoted } from "../sql/names";
import { Badge, Button } from "../ui/controls";
import { moment } from "../ui/format";
import { useAction, useLoad, useReloadOn } from "../ui/load";
import { Failure } from "../ui/states";

const SCHEDULE = `SELECT schedule, is_paused, unix_millis(next_run) AS next FROM (SHOW SCHEDULES)
  WHERE type = :type AND name = :name`;

interface Props {
  type: "JOB" | "PIPELINE";
  /** As the server spells it. */
  name: string;
  /** The next time moves on when this changes. */
  latestRun?: string;
  onChange: () => void;
}

export function Schedule({ type, name, latestRun, onChange }: Props) {
  const load = useLoad(
    (signal) => records<"schedule" | "is_paused" | "next">(SCHEDULE, signal, { type, name }),
    [type, name],
  );
  useReloadOn(load, latestRun);
  const change = useAction();
  const error = change.error ?? load.error;
  const [found] = load.value ?? [];
  const isPaused = found?.is_paused === "true";
  const toggle = async () => {
    await query({ sql: `ALTER ${type} ${quoted(parseName(name))} ${isPaused ? "RESUME" : "PAUSE"}`, read_only: false });
    load.reload();
    onChange();
  };
  return (
    <>
      {found && (
        <div class="row wrap schedule">
          <CalendarClock />
          <code>{found.schedule}</code>
          {isPaused ? <Badge tone="warn">Paused</Badge> : found.next && <span>· next {moment(found.next)}</span>}
          <Button
            look="quiet"
            icon={isPaused ? Play : Pause}
            label={isPaused ? "Resume" : "Pause"}
            onClick={() => change.start(toggle)}
          />
        </div>
      )}
      {error && <Failure error={error} />}
    </>
  );
}
