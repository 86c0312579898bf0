// Draws a directed graph. The nodes are HTML, so they can be links and buttons, over edges in SVG.

import "./graph.css";
import { Graph as Layout, layout, type Point } from "@dagrejs/dagre";
import { Maximize, ZoomIn, ZoomOut } from "lucide-preact";
import type { ComponentChildren } from "preact";
import { useId, useMemo, useRef, useState } from "preact/hooks";
import { Button } from "./controls";
import { useSize } from "./size";

export type Edge = [from: string, to: string];

interface Props<Node> {
  label: string;
  nodes: Node[];
  edges: Edge[];
  /** Left to right, or bottom to top. */
  direction: "LR" | "BT";
  nodeSize: { width: number; height: number };
  children: (node: Node) => ComponentChildren;
}

/** Below this, text is too small to read, and scrolling serves better. */
const SMALLEST_FIT = 0.8;

function arrange(ids: string[], edges: Edge[], direction: string, size: { width: number; height: number }) {
  const graph = new Layout();
  graph.setGraph({ rankdir: direction, nodesep: 18, ranksep: direction === "LR" ? 52 : 24, marginx: 20, marginy: 20 });
  // Dagre keeps nodes in plain objects, where a name such as `constructor` is taken. So it is given numbers.
  const numbers = new Map(ids.map((id, index) => [id, `${index}`]));
  for (const number of numbers.values()) graph.setNode(number, { ...size });
  for (const [from, to] of edges.map((edge) => edge.map((id) => numbers.get(id)))) {
    if (from && to && from !== to) graph.setEdge(from, to, {});
  }
  layout(graph);
  const { width = 0, height = 0 } = graph.graph();
  const centres = ids.map((id): Point => graph.node(numbers.get(id) ?? ""));
  const paths = graph.edges().map((edge) => {
    const [from, to] = [graph.node(edge.v), graph.node(edge.w)];
    const [dx, dy] = direction === "LR" ? [size.width / 2, 0] : [0, -size.height / 2];
    // Every second point of a long edge lies in a rank of nodes, and steers the edge between them.
    const gaps: Point[] = graph
      .edge(edge)
      .points.slice(1, -1)
      .filter((_: Point, index: number) => index % 2);
    const stops = [from, ...gaps, to];
    return stops.slice(1).reduce((path, stop, index) => {
      const [start, end] = [
        { x: stops[index].x + dx, y: stops[index].y + dy },
        { x: stop.x - dx, y: stop.y - dy },
      ];
      const [midX, midY] = [(start.x + end.x) / 2, (start.y + end.y) / 2];
      const bends = dx ? `${midX} ${start.y} ${midX} ${end.y}` : `${start.x} ${midY} ${end.x} ${midY}`;
      return `${path}${path ? "L" : "M"}${start.x} ${start.y}C${bends} ${end.x} ${end.y}`;
    }, "");
  });
  return { width, height, centres, paths };
}

export function Graph<Node extends { id: string }>({
  label,
  nodes,
  edges,
  direction,
  nodeSize,
  children,
}: Props<Node>) {
  const viewport = useRef<HTMLDivElement>(null);
  const room = useSize(viewport);
  const arrow = useId();
  const [zoom, setZoom] = useState<number>();
  const ids = nodes.map((node) => node.id);
  const { width, height, centres, paths } = useMemo(
    () => arrange(ids, edges, direction, nodeSize),
    [JSON.stringify([ids, edges, nodeSize]), direction],
  );
  const whole = Math.min(1, room.width / width, room.height / height);
  const scale = zoom ?? Math.max(SMALLEST_FIT, Math.min(1, direction === "LR" ? whole : room.width / width));
  const pan = (event: PointerEvent) => {
    if (event.buttons === 1) viewport.current?.scrollBy(-event.movementX, -event.movementY);
  };
  return (
    <figure class="graph" aria-label={label}>
      <div class="viewport" ref={viewport} onPointerMove={pan}>
        <div
          class="extent"
          style={{ width: `${Math.floor(width * scale)}px`, height: `${Math.floor(height * scale)}px` }}
        >
          <div class="drawing" style={{ transform: `scale(${scale})` }}>
            <svg width={width} height={height} aria-hidden="true">
              <marker id={arrow} viewBox="0 0 6 6" refX="6" refY="3" markerWidth="5" markerHeight="5" orient="auto">
                <polygon points="0,0 6,3 0,6" />
              </marker>
              {paths.map((path) => (
                <path key={path} d={path} marker-end={`url(#${arrow})`} />
              ))}
            </svg>
            {nodes.map((node, index) => (
              <div
                key={node.id}
                class="place"
                style={{
                  left: `${Math.round((centres[index]?.x ?? 0) - nodeSize.width / 2)}px`,
                  top: `${Math.round((centres[index]?.y ?? 0) - nodeSize.height / 2)}px`,
                  width: `${nodeSize.width}px`,
                  height: `${nodeSize.height}px`,
                }}
              >
                {children(node)}
              </div>
            ))}
          </div>
        </div>
      </div>
      <div class="zoom">
        <Button look="icon" icon={ZoomOut} label="Zoom out" onClick={() => setZoom(Math.max(0.1, scale / 1.25))} />
        <Button look="icon" icon={ZoomIn} label="Zoom in" onClick={() => setZoom(Math.min(2, scale * 1.25))} />
        <Button look="icon" icon={Maximize} label="Show all" onClick={() => setZoom(whole)} />
      </div>
    </figure>
  );
}
