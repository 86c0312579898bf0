// Draws a plot with Chart.js. This file is loaded when the first chart is shown.

import {
  BarController,
  BarElement,
  CategoryScale,
  Chart,
  Decimation,
  Legend,
  LinearScale,
  LineController,
  LineElement,
  PointElement,
  type Scale,
  ScatterController,
  Tooltip,
} from "chart.js";
import type { Plot } from "./series";
import { timeLabel, timeTicks } from "./timeAxis";

Chart.register(BarController, LineController, ScatterController, BarElement, LineElement, PointElement);
Chart.register(CategoryScale, LinearScale, Decimation, Legend, Tooltip);

const shortened = (text: string) => (text.length > 24 ? `${text.slice(0, 23)}…` : text);

function xScale({ axis, categories, kind }: Plot) {
  if (axis === "category") {
    const callback = (index: number | string) => shortened(categories[Number(index)] ?? "");
    return {
      type: "category" as const,
      offset: true,
      ticks: { callback, maxRotation: 40, autoSkip: categories.length > 24 },
    };
  }
  if (axis === "number") {
    const bounds = kind === "line" ? ("data" as const) : ("ticks" as const);
    return { type: "linear" as const, bounds, ticks: { maxRotation: 0, autoSkipPadding: 20 } };
  }
  return {
    type: "linear" as const,
    bounds: "data" as const,
    ticks: { callback: (time: number | string) => timeLabel(Number(time)), maxRotation: 0 },
    afterBuildTicks(scale: Scale) {
      const times = timeTicks(scale.min, scale.max, Math.max(2, scale.chart.width / 130));
      scale.ticks = times.map((value) => ({ value }));
    },
  };
}

export function draw(canvas: HTMLCanvasElement, plot: Plot): { destroy(): void } {
  const style = getComputedStyle(canvas);
  const token = (name: string) => style.getPropertyValue(`--${name}`).trim();
  const colours = token("series").split(/\s+/);
  Chart.defaults.color = token("muted");
  Chart.defaults.font.family = token("sans");
  Chart.defaults.font.size = 11;

  const datasets = plot.series.map(({ label, points }, index) => ({
    label,
    data: points,
    borderColor: colours[index],
    backgroundColor: plot.kind === "scatter" ? `${colours[index]}b0` : colours[index],
    borderWidth: plot.kind === "line" ? 1.75 : 0,
    borderRadius: 2,
    maxBarThickness: 64,
    pointRadius: plot.kind === "scatter" ? (points.length > 2000 ? 1.5 : 3) : points.length > 60 ? 0 : 2,
  }));
  const xLabel = (x: number) =>
    plot.axis === "category" ? plot.categories[x] : plot.axis === "time" ? timeLabel(x) : `${x}`;
  return new Chart(canvas, {
    type: plot.kind,
    data: { labels: plot.categories, datasets },
    options: {
      animation: false,
      parsing: false,
      maintainAspectRatio: false,
      interaction: { mode: "nearest", axis: plot.kind === "scatter" ? "xy" : "x", intersect: false },
      scales: {
        x: {
          ...xScale(plot),
          title: { display: true, text: plot.xTitle },
          grid: { drawOnChartArea: plot.kind === "scatter", color: token("line") },
          border: { color: token("line-strong") },
        },
        y: {
          title: { display: true, text: plot.yTitle },
          ticks: { maxTicksLimit: 7 },
          grid: { color: token("line") },
          border: { display: false },
        },
      },
      plugins: {
        decimation: { enabled: plot.kind === "line" },
        legend: { display: datasets.length > 1, align: "end", labels: { boxWidth: 8, boxHeight: 8 } },
        tooltip: {
          boxPadding: 4,
          callbacks: {
            title: ([item]) => xLabel(item?.parsed.x ?? 0),
            label: ({ dataset, parsed }) =>
              `${dataset.label}: ${parsed.y?.toLocaleString("en-US", { maximumSignificantDigits: 12 })}`,
          },
        },
      },
    },
  });
}
