// The tables that a text of SQL names. The text is often half written, so this scans it and does not parse it.

import type { Place } from "../api/query";
import { isReserved, type Name, parseName } from "./names";

export interface Reference {
  name: Name;
  alias?: string;
}

export const PART = "(?:`(?:[^`]|``)*`|[\\p{L}\\p{N}_]+)";
const TOKEN = new RegExp(`--.*|/\\*[^]*?\\*/|'(?:[^'\\\\]|\\\\.)*'|${PART}(?:\\.${PART})*|\\S`, "gu");
const BEFORE_TABLE = /^(from|join|update|into|table|using|describe|history|detail|optimize|vacuum)$/i;

const isName = (token = "") => /^[`\p{L}_]/u.test(token) && !isReserved(token);
export const introducesTable = (word: string) => BEFORE_TABLE.test(word);

export function qualified(name: Name, place: Place): Name {
  return [...[place.catalog ?? "", place.schema ?? ""].slice(0, Math.max(0, 3 - name.length)), ...name];
}

export function references(sql: string, place: Place): Reference[] {
  const tokens = (sql.match(TOKEN) ?? []).filter((token) => !/^(--|\/\*)/.test(token));
  const found: Reference[] = [];
  tokens.forEach((token, index) => {
    if (!introducesTable(token)) return;
    let at = index;
    do {
      const name = tokens[++at];
      if (!name || !isName(name)) return;
      if (tokens[++at]?.toLowerCase() === "as") at++;
      const alias = isName(tokens[at]) ? parseName(tokens[at++] ?? "")[0] : undefined;
      found.push({ name: qualified(parseName(name), place), alias });
    } while (tokens[at] === ",");
  });
  return found;
}
