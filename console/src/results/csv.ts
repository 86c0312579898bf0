// Rows as text for a spreadsheet: a CSV file, or the clipboard.

import type { Cell, Column, Row } from "../api/query";
import { isNumber } from "./types";

/** A spreadsheet runs text that starts like a formula, unless an apostrophe comes first. */
const asText = (text: string) => (/^(\s*[=+\-@＝＋－＠]|[\t\r\n])/.test(text) ? `'${text}` : text);

function field(cell: Cell, isText: boolean): string {
  if (cell === null) return "";
  const text = isText ? asText(cell) : cell;
  // Some spreadsheets split at semicolons or tabs. Quotes also tell the empty string from NULL.
  return text === "" || /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function lines(columns: Column[], rows: Row[], separator: string): string[] {
  const isText = columns.map((column) => !isNumber(column));
  return rows.map((row) => row.map((cell, index) => field(cell, isText[index] ?? true)).join(separator));
}

export function downloadCsv(name: string, columns: Column[], rows: Row[]) {
  const header = columns.map((column) => field(column.name, true)).join(",");
  // Excel reads UTF-8 only after a byte-order mark.
  const parts = ["\uFEFF", ...[header, ...lines(columns, rows, ",")].map((line) => `${line}\r\n`)];
  const anchor = document.createElement("a");
  anchor.href = URL.createObjectURL(new Blob([parts.join("")], { type: "text/csv" }));
  anchor.download = `${name}.csv`;
  anchor.click();
  setTimeout(() => URL.revokeObjectURL(anchor.href), 60_000);
}
