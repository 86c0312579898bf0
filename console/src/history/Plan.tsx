// The steps that a statement ran, with rows flowing upwards.

import "./history.css";
import { Network } from "lucide-preact";
import { useState } from "preact/hooks";
import { get } from "../api/http";
import { Meter } from "../ui/controls";
import { bytes, count, counted, duration } from "../ui/format";
import { type Edge, Graph } from "../ui/Graph";
import { useLoad } from "../ui/load";
import { Empty, Loaded, Notice } from "../ui/states";

interface Step {
  id: number | string;
  parent: number | string | null;
  name: string;
  detail: string;
  rows?: number;
  elapsed_ms?: number;
  read_files?: number;
  pruned_files?: number;
  spilled_bytes?: number;
}

interface Profile {
  steps: Step[];
  guarded: boolean;
}

export function Plan({ statement }: { statement: string }) {
  const path = `/api/console/profiles/${encodeURIComponent(statement)}`;
  const profile = useLoad((signal) => get<Profile>(path, {}, signal), [path]);
  return (
    <Loaded load={profile}>
      {({ steps, guarded }) => (
        <>
          {guarded && <Notice>Figures are withheld, since they could reveal rows that a policy hides.</Notice>}
          {steps.length > 0 ? (
            <Steps steps={steps} />
          ) : (
            <Empty icon={Network} title="No plan">
              <p>None was kept for this statement.</p>
            </Empty>
          )}
        </>
      )}
    </Loaded>
  );
}

const isFigure = (value: unknown) => typeof value === "number";

function figures({ rows, read_files, pruned_files, spilled_bytes }: Step): string {
  return [
    isFigure(rows) && counted(rows, "row"),
    isFigure(read_files) && `${counted(read_files, "file")} read`,
    isFigure(pruned_files) && `${count(pruned_files)} skipped`,
    spilled_bytes && `${bytes(spilled_bytes)} spilled`,
  ]
    .filter(Boolean)
    .join(" · ");
}

function Steps({ steps }: { steps: Step[] }) {
  const [picked, setPicked] = useState<Step>();
  const total = steps.reduce((sum, step) => sum + (step.elapsed_ms ?? 0), 0);
  const hasFigures = steps.some(figures);
  return (
    <>
      <Graph
        label="Plan"
        nodes={steps.map((step) => ({ id: `${step.id}`, step }))}
        edges={steps.map(({ id, parent }): Edge => [`${id}`, `${parent}`])}
        direction="BT"
        nodeSize={{ width: 264, height: hasFigures ? 74 : 50 }}
      >
        {({ step }) => (
          <button
            type="button"
            class="node step"
            aria-current={step === picked}
            onClick={() => setPicked(step === picked ? undefined : step)}
          >
            <span class="row">
              <strong class="ellipsis grow">{step.name}</strong>
              {isFigure(step.elapsed_ms) && duration(step.elapsed_ms)}
            </span>
            <code class="ellipsis muted">{step.detail}</code>
            {hasFigures && <span class="ellipsis">{figures(step)}</span>}
            {hasFigures && <Meter share={(step.elapsed_ms ?? 0) / total} />}
          </button>
        )}
      </Graph>
      {picked && (
        <section class="step-detail" aria-label="Step">
          <p>
            <strong>{picked.name}</strong> <span class="muted">{figures(picked)}</span>
          </p>
          <pre>{picked.detail}</pre>
        </section>
      )}
    </>
  );
}
