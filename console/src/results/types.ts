import type { Column } from "../api/query";

const NUMBERS = new Set(["BYTE", "SHORT", "INT", "LONG", "FLOAT", "DOUBLE", "DECIMAL"]);

export const isNumber = (column: Column) => NUMBERS.has(column.type_name);
export const isTime = (column: Column) => /^(DATE|TIMESTAMP)/.test(column.type_name);

/** A date's or timestamp's milliseconds, with its clock read as UTC so that a chart shows what the grid shows. */
export function clockTime(text: string): number {
  const [, day, time = "00:00:00"] = /^(\d{4}-\d\d-\d\d)(?:[ T]([\d:.]+))?/.exec(text) ?? [];
  return Date.parse(`${day}T${time}Z`);
}
