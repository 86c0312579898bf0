import type { ComponentChildren } from "preact";
import { useRef, useState } from "preact/hooks";

interface Props {
  /** The upper pane's first height, in percent. */
  initial: number;
  children: [ComponentChildren, ComponentChildren];
}

/** One pane above another, with a divider that the pointer or the arrow keys move. */
export function Split({ initial, children: [upper, lower] }: Props) {
  const box = useRef<HTMLDivElement>(null);
  const [percent, setPercent] = useState(initial);
  const moveTo = (wanted: number) => setPercent(Math.min(85, Math.max(12, wanted)));
  return (
    <div class="pane" ref={box}>
      <div class="pane" style={{ flex: `0 0 ${percent}%` }}>
        {upper}
      </div>
      <div
        class="divider"
        role="separator"
        aria-label="Resize the panes"
        aria-valuenow={Math.round(percent)}
        tabIndex={0}
        onPointerDown={(event) => event.currentTarget.setPointerCapture(event.pointerId)}
        onPointerMove={(event) => {
          const bounds = event.currentTarget.hasPointerCapture(event.pointerId) && box.current?.getBoundingClientRect();
          if (bounds) moveTo((100 * (event.clientY - bounds.top)) / bounds.height);
        }}
        onKeyDown={(event) => moveTo(percent + ({ ArrowUp: -4, ArrowDown: 4 }[event.key] ?? 0))}
      />
      <div class="pane">{lower}</div>
    </div>
  );
}
