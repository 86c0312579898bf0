import { ChartLine } from "lucide-preact";
import { useEffect, useMemo, useRef } from "preact/hooks";
import type { Column, Result } from "../api/query";
import { isDark } from "../shell/theme";
import { Checkbox, Select } from "../ui/controls";
import { sentence } from "../ui/format";
import { useLoad } from "../ui/load";
import { Empty, Loaded } from "../ui/states";
import { useStore } from "../ui/store";
import { type ChartSpec, KINDS, type Plot, plot, specFor } from "./series";
import { isNumber } from "./types";

interface Props {
  result: Result;
  wanted?: ChartSpec;
  /** With this, the chart has controls. */
  onChange?: (spec: ChartSpec) => void;
}

export function Chart({ result, wanted, onChange }: Props) {
  const library = useLoad(() => import("./draw"), []);
  const spec = useMemo(() => specFor(result.columns, wanted), [result.columns, wanted]);
  const drawn = useMemo(() => spec && plot(spec, result.columns, result.rows), [spec, result, result.rows.length]);
  if (!spec || !drawn) {
    return (
      <Empty icon={ChartLine} title="Nothing to chart">
        <p>A chart needs a column of numbers.</p>
      </Empty>
    );
  }
  return (
    <div class="beside">
      <div class="pane">
        {drawn.series.length === 0 ? (
          <Empty icon={ChartLine} title="No values to draw" />
        ) : (
          <Loaded load={library}>{({ draw }) => <Canvas plot={drawn} draw={draw} />}</Loaded>
        )}
        {drawn.notes.length > 0 && <p class="chart-note">{drawn.notes.join(" ")}</p>}
      </div>
      {onChange && <Options columns={result.columns} spec={spec} onChange={onChange} />}
    </div>
  );
}

function Canvas({ plot, draw }: { plot: Plot; draw: typeof import("./draw").draw }) {
  const canvas = useRef<HTMLCanvasElement>(null);
  const dark = useStore(isDark);
  useEffect(() => {
    const chart = canvas.current && draw(canvas.current, plot);
    return () => chart?.destroy();
  }, [plot, draw, dark]);
  const series = plot.series.map(({ label }) => label).join(", ");
  return (
    <div class="chart">
      <canvas ref={canvas} role="img" aria-label={`${sentence(plot.kind)} chart of ${series} by ${plot.xTitle}`} />
    </div>
  );
}

function Options({
  columns,
  spec,
  onChange,
}: {
  columns: Column[];
  spec: ChartSpec;
  onChange: (spec: ChartSpec) => void;
}) {
  const names = (of: Column[]) => [...new Set(of.map((column) => column.name))];
  const toggle = (name: string, isOn: boolean) => {
    const y = isOn ? [...spec.y, name] : spec.y.filter((other) => other !== name);
    onChange({ ...spec, y: y.length > 0 ? y : spec.y });
  };
  return (
    <aside class="aside chart-options" aria-label="Chart options">
      <Select
        label="Kind"
        value={spec.kind}
        options={KINDS.map((kind) => [kind, sentence(kind)] as const)}
        onChange={(kind) => onChange({ ...spec, kind: kind as ChartSpec["kind"] })}
      />
      <Select label="X axis" value={spec.x} options={names(columns)} onChange={(x) => onChange({ ...spec, x })} />
      <fieldset>
        <legend>Y axis</legend>
        {names(columns.filter(isNumber)).map((name) => (
          <Checkbox key={name} label={name} value={spec.y.includes(name)} onChange={(isOn) => toggle(name, isOn)} />
        ))}
      </fieldset>
      <Select
        label="Split by"
        value={spec.split ?? ""}
        options={[["", "Nothing"], ...names(columns)]}
        onChange={(split) => onChange({ ...spec, split: split || undefined })}
      />
    </aside>
  );
}
