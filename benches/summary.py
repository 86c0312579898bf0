"""Every comparison of a run, as one table and as one chart."""

from collections.abc import Sequence
from pathlib import Path

from benches import report
from benches.benchmark import Outcome

PLACES = {"s": 3, "ms": 2, "MiB": 0}
HELD, MISSED, INK, GRID = "#2a7ab0", "#d1603d", "#333333", "#dddddd"


def table(outcomes: Sequence[Outcome]) -> str:
    rows = [
        [
            each.work,
            f"{each.ours:,.{PLACES[each.unit]}f} {each.unit}",
            f"{each.peer}: {each.theirs:,.{PLACES[each.unit]}f} {each.unit}",
            f"{each.ratio:.2f}",
            f"{each.bar:g}",
            "held" if outcome.held(each) else "failed" if outcome.faults else "missed",
        ]
        for outcome in outcomes
        for each in outcome.comparisons
    ]
    return report.table(["Work", "Tarn", "Peer", "Ratio", "Bar", "Result"], rows)


def draw(outcomes: Sequence[Outcome], file: Path) -> None:
    """Writes an SVG that depends on nothing but the figures."""
    # Only the benchmarks' own environment has matplotlib, and only a chart needs it.
    from matplotlib import figure, rc_context  # type: ignore[import-not-found, unused-ignore]

    rows = [(each, HELD if outcome.held(each) else MISSED) for outcome in outcomes for each in outcome.comparisons]
    ratios, bars = [each.ratio for each, _ in rows], [each.bar for each, _ in rows]
    places, colours = range(len(rows)), [colour for _, colour in rows]
    with rc_context({"svg.hashsalt": "tarn", "svg.fonttype": "none", "font.size": 9, "text.color": INK}):
        chart = figure.Figure(figsize=(8, 1 + 0.42 * len(rows)), layout="constrained")
        axes = chart.subplots()
        axes.set_xscale("log")
        axes.barh(places, [ratio - 1 for ratio in ratios], left=1, height=0.45, color=colours)
        axes.scatter(bars, places, marker="|", s=260, color=INK, zorder=3, label="The most that is allowed")
        axes.axvline(1, color=INK, linewidth=0.6)
        ticks = [step * 10.0**power for power in range(-3, 4) for step in (1, 2, 5)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xlim(min(1, *ratios, *bars) / 1.4, max(1, *ratios, *bars) * 1.4)
        axes.set_xlabel("Tarn as a ratio to its peer: less is better")
        axes.set_yticks(places, [f"{each.work}\nbeside {each.peer}" for each, _ in rows])
        axes.set_ylim(len(rows) - 0.5, -0.5)
        for place, ratio, colour in zip(places, ratios, colours, strict=True):
            axes.text(1.02, place, f"{ratio:.2f}", transform=axes.get_yaxis_transform(), va="center", color=colour)
        axes.minorticks_off()
        axes.tick_params(length=0)
        axes.grid(axis="x", color=GRID, linewidth=0.6)
        axes.set_axisbelow(True)
        axes.spines[:].set_visible(False)
        chart.legend(loc="outside upper right", frameon=False, markerscale=0.6)
        chart.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
