// The names of objects, between their parts and their spelling in SQL.

export type Name = readonly string[];

const RESERVED = new Set(
  `all and anti any as between both by case cast check collate column constraint create cross current_date current_time
  current_timestamp current_user distinct else end escape except false fetch filter for foreign from full grant
  group having in inner intersect interval into is join lateral leading left like limit minus natural not null offset on
  only or order outer pivot primary qualify references right select semi session_user set some table then to trailing
  true union unique unpivot user using values when where window with`.split(/\s+/),
);

export const isReserved = (word: string) => RESERVED.has(word.toLowerCase());

/** For SQL that the console runs. */
export function quoted(name: Name): string {
  return name.map((part) => `\`${part.replaceAll("`", "``")}\``).join(".");
}

/** For SQL that a person reads: backquotes only where they are needed. */
export function spelled(name: Name): string {
  return name.map((part) => (/^[a-z_]\w*$/i.test(part) && !isReserved(part) ? part : quoted([part]))).join(".");
}

/** The parts of a dotted name, as the server or a person spells it. */
export function parseName(text: string): string[] {
  const parts = text.match(/`(?:[^`]|``)*`|[^.`]+/g) ?? [];
  return parts.map((part) => (part.startsWith("`") ? part.slice(1, -1).replaceAll("``", "`") : part));
}

export const leaf = (name: Name) => name.at(-1) ?? "";

export function startsWith(name: Name, prefix: Name): boolean {
  return prefix.every((part, index) => part.toLowerCase() === name[index]?.toLowerCase());
}

export const sameName = (a: Name, b: Name) => a.length === b.length && startsWith(a, b);
