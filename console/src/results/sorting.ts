import type { Column, Row } from "../api/query";
import { isNumber } from "./types";

export interface Order {
  column: number;
  descending: boolean;
}

/** Ascending, then descending, then as the server sent them. */
export function nextOrder(order: Order | undefined, column: number): Order | undefined {
  if (order?.column !== column) return { column, descending: false };
  return order.descending ? undefined : { column, descending: true };
}

const compare = <T>(a: T, b: T) => (a < b ? -1 : a > b ? 1 : 0);

/** Doubles cannot tell long numbers apart. The values of a column have one scale, so their digits can. */
function compareDigits(a: string, b: string): number {
  return (a.startsWith("-") ? -1 : 1) * (a.length - b.length || compare(a, b));
}

/** As in SQL, NULL is the least value and NaN the greatest. */
export function sorted(rows: Row[], columns: Column[], order: Order | undefined): Row[] {
  const column = order && columns[order.column];
  if (!column) return rows;
  const numeric = isNumber(column);
  const keyed = rows.map((row) => {
    const text = row[order.column] ?? null;
    return { row, text, number: text === "NaN" ? Infinity : Number(text) };
  });
  const ascending = (a: (typeof keyed)[0], b: (typeof keyed)[0]) => {
    if (a.text === null || b.text === null) return Number(b.text === null) - Number(a.text === null);
    if (!numeric) return compare(a.text, b.text);
    return compare(a.number, b.number) || compare(a.text === "NaN", b.text === "NaN") || compareDigits(a.text, b.text);
  };
  return keyed.sort(order.descending ? (a, b) => ascending(b, a) : ascending).map(({ row }) => row);
}
