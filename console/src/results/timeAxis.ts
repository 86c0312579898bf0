// Ticks on round times, for an axis whose values are milliseconds in UTC.

const DAY = 86_400_000;
const MONTH = 30.44 * DAY;
const SHORT_STEPS = [1, 5, 15, 60, 300, 900, 3600, 10_800, 21_600, 86_400, 172_800, 604_800, 1_209_600].map(
  (s) => s * 1000,
);
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120, 600, 1200, 12_000];

export function timeTicks(min: number, max: number, most: number): number[] {
  const multiples = (step: number, from: number, to: number) => {
    const first = Math.ceil(from / step);
    return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, index) => (first + index) * step);
  };
  const least = (max - min) / most;
  const short = SHORT_STEPS.find((step) => step >= least);
  if (short) return multiples(short, min, max);
  const monthOf = (time: number) => (new Date(time).getUTCFullYear() - 1970) * 12 + new Date(time).getUTCMonth();
  const months = MONTH_STEPS.find((step) => step * MONTH >= least) ?? 120_000;
  return multiples(months, monthOf(min), monthOf(max))
    .map((month) => Date.UTC(1970, month))
    .filter((time) => time >= min);
}

/** Without the time of day if it is midnight. */
export function timeLabel(time: number): string {
  return new Date(time)
    .toISOString()
    .replace("T", " ")
    .replace(/( 00:00)?:00\.000Z$|(\.000)?Z$/, "");
}
