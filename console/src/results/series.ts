// Turns rows into the points of a chart.

import type { Column, Row } from "../api/query";
import { count } from "../ui/format";
import { clockTime, isNumber, isTime } from "./types";

export const KINDS = ["line", "bar", "scatter"] as const;

/** Columns go by name, so that a saved chart survives a change to its query. */
export interface ChartSpec {
  kind: (typeof KINDS)[number];
  x: string;
  y: string[];
  /** Each value of this column gets a series of its own. */
  split?: string;
}

export interface Plot {
  kind: ChartSpec["kind"];
  axis: "category" | "number" | "time";
  xTitle: string;
  yTitle: string;
  /** On an axis of categories, a point's `x` is a place in this list. */
  categories: string[];
  series: { label: string; points: { x: number; y: number }[] }[];
  /** Where the chart is not simply the rows. */
  notes: string[];
}

const MOST_SERIES = 8;
const MOST_CATEGORIES = 500;
const MOST_DOTS = 20_000;

function guess(columns: Column[]): ChartSpec | undefined {
  const x = columns.find(isTime) ?? columns.find((column) => !isNumber(column)) ?? columns[0];
  const y = columns.findLast((column) => isNumber(column) && column !== x) ?? columns.find(isNumber);
  if (!x || !y) return undefined;
  const kind = isTime(x) ? "line" : isNumber(x) ? "scatter" : "bar";
  const labels = columns.filter((column) => column !== x && column.type_name === "STRING");
  return { kind, x: x.name, y: [y.name], split: columns.length === 3 ? labels[0]?.name : undefined };
}

/** `wanted` if these columns can give it, or else a guess. Without a column of numbers there is no chart. */
export function specFor(columns: Column[], wanted?: ChartSpec): ChartSpec | undefined {
  const has = (name?: string) => columns.some((column) => column.name === name);
  const y = wanted?.y.filter((name) => columns.some((column) => column.name === name && isNumber(column)));
  if (!wanted || !y?.length || !has(wanted.x)) return guess(columns);
  return { ...wanted, y, split: has(wanted.split) ? wanted.split : undefined };
}

function axisOf(kind: ChartSpec["kind"], column?: Column): Plot["axis"] {
  if (kind === "bar" || !column) return "category";
  return isTime(column) ? "time" : isNumber(column) ? "number" : "category";
}

export function plot(spec: ChartSpec, columns: Column[], rows: Row[]): Plot {
  const indexOf = (name?: string) => columns.findIndex((column) => column.name === name);
  const [xAt, splitAt, yAts] = [indexOf(spec.x), indexOf(spec.split), spec.y.map(indexOf)];
  const axis = axisOf(spec.kind, columns[xAt]);
  const notes = new Set<string>();
  const categories = new Map<string, number>();
  const series = new Map<string, Map<number, { x: number; y: number }>>();

  const xOf = (cell: string | null): number => {
    if (axis !== "category") return cell === null ? Number.NaN : axis === "time" ? clockTime(cell) : Number(cell);
    const label = cell ?? "NULL";
    if (!categories.has(label)) categories.set(label, categories.size);
    return categories.get(label) ?? 0;
  };
  const stride = spec.kind === "scatter" ? Math.ceil(rows.length / MOST_DOTS) : 1;
  if (stride > 1) notes.add(`One row in ${stride} is drawn.`);

  rows.forEach((row, rowAt) => {
    if (rowAt % stride) return;
    const x = xOf(row[xAt] ?? null);
    if (!Number.isFinite(x) || (axis === "category" && x >= MOST_CATEGORIES)) return;
    yAts.forEach((yAt, index) => {
      const y = Number(row[yAt] ?? Number.NaN);
      if (!Number.isFinite(y)) return;
      const group = splitAt < 0 ? [] : [row[splitAt] ?? "NULL"];
      const label = [...group, ...(splitAt < 0 || yAts.length > 1 ? [spec.y[index]] : [])].join(" · ");
      const points = series.get(label) ?? new Map();
      series.set(label, points);
      const key = spec.kind === "scatter" ? rowAt : x;
      if (points.has(key)) notes.add(`Rows with the same ${spec.x} are summed.`);
      points.set(key, { x, y: y + (points.get(key)?.y ?? 0) });
    });
  });

  if (categories.size > MOST_CATEGORIES) {
    notes.add(`The first ${MOST_CATEGORIES} of ${count(categories.size)} values of ${spec.x} are drawn.`);
  }
  if (series.size > MOST_SERIES) notes.add(`The first ${MOST_SERIES} of ${count(series.size)} series are drawn.`);
  return {
    kind: spec.kind,
    axis,
    xTitle: spec.x,
    yTitle: spec.y.join(", "),
    categories: [...categories.keys()].slice(0, MOST_CATEGORIES),
    series: [...series]
      .slice(0, MOST_SERIES)
      .map(([label, points]) => ({ label, points: [...points.values()].sort((a, b) => a.x - b.x) })),
    notes: [...notes],
  };
}
