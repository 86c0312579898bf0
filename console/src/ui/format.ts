// Figures and times, as people read them.

const WHOLE = new Intl.NumberFormat("en-US");
const ROUNDED = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3 });
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });

export const count = (value: number) => WHOLE.format(value);

export const counted = (value: number, noun: string) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export function bytes(value: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, value)) / 10));
  return `${ROUNDED.format(value / 1024 ** power)} ${units[power]}`;
}

export function duration(ms: number): string {
  if (ms < 1) return "<1 ms";
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 60_000) return `${ROUNDED.format(ms / 1000)} s`;
  return `${Math.floor(ms / 60_000)} min ${Math.floor(ms / 1000) % 60} s`;
}

/** Nothing, for a figure that is withheld or does not apply. */
export const shown = (figure: number | undefined, format: (figure: number) => string) =>
  typeof figure === "number" && format(figure);

/** In the browser's time zone. */
export const moment = (ms: number | string) => MOMENT.format(Number(ms));

/** `MATERIALIZED_VIEW` as `Materialized view`. */
export function sentence(keyword: string): string {
  return keyword.charAt(0).toUpperCase() + keyword.slice(1).toLowerCase().replaceAll("_", " ");
}
