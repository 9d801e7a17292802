"""The study's results, as Markdown tables and one figure."""

import numpy as np

from torchplan.report.style import PLAN_COLOURS, new_figure, tidy

LIMITING_GY = 0.5  # a goal this near its limit is listed as limiting


def table(title, header, rows):
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([f"### {title}", "", lines[0], "|---" * len(header) + "|", *lines[1:], ""])


def differences(comparison):
    """Coverage, summed organ metrics and summed mean doses: the second plan minus the first."""
    coverage_gy = comparison["coverage"]["difference"]
    return coverage_gy, comparison["organ_total_gy"], comparison["mean_total_gy"]


def pair_table(results, pair):
    rows = []
    for name, result in results.items():
        comparison = result["comparisons"][pair]
        cells = (f"{round(gy, 2) + 0.0:+.2f}" for gy in differences(comparison))
        rows.append([name, comparison["scale"], f"{comparison['coverage']['first']:.2f}", *cells])
    header = "Case", "Scaled on", "First's coverage", "Coverage", "Organ sum", "Mean sum"
    return table(f"From {pair} (Gy)", header, rows)


def organ_table(results, pair):
    cells = {}
    for name, result in results.items():
        for part in ("target", "organs", "means"):
            for row in result["comparisons"][pair][part]:
                label = f"{row['structure']} {row['metric']}, {row['at']}"
                cells.setdefault(label, {})[name] = f"{row['difference']:+.2f}"
    rows = [[label, *(own.get(name, "") for name in results)] for label, own in cells.items()]
    return table(f"Each metric, from {pair} (Gy)", ["Metric", *results], rows)


def run_table(results):
    def cell(run):
        status = "" if run["status"] == "converged" else f", {run['status']}"
        return f"{run['seconds']['total']:.0f} s ({run['iterations']:,}{status})"

    rows = [
        [name, f"{result['runs']['robust']['n_spots']:,}", *map(cell, result["runs"].values())]
        for name, result in results.items()
    ]
    plans = next(iter(results.values()))["runs"]
    return table("Time from config to report (iterations)", ["Case", "Spots", *plans], rows)


def limit_table(results):
    rows = [
        [name, goal["goal"], *(f"{goal[key]:.2f}" for key in ("value", "corrected"))]
        for name, result in results.items()
        for goal in result["direct_goals"]
        if (goal["value"] - goal["limit"]) * (1 if goal["upper"] else -1) > -LIMITING_GY
    ]
    return table("The direct plans' limiting goals", ["Case", "Goal", "Sampled", "Engine"], rows)


def accuracy_table(results):
    rows, pair = [], "influence - engine"
    for name, result in results.items():
        own = [row for row in result["accuracy"]["percentiles"] if row["pair"] == pair]
        worst_gy = max(max(-row["min_gy"], row["max_gy"]) for row in own)
        share = result["accuracy"]["share_within"][pair]
        rows.append([name, f"{100 * share:.2f}%", f"{worst_gy:.2f}"])
    return table("Expansion against engine", ["Case", "Within 0.5 Gy", "Largest (Gy)"], rows)


def tables(results):
    parts = [pair_table(results, pair) for pair in next(iter(results.values()))["comparisons"]]
    parts += [organ_table(results, f"robust to {name}") for name in ("voxel-wise", "direct")]
    return "\n".join([*parts, limit_table(results), accuracy_table(results), run_table(results)])


def figure(results):
    drawn, places = new_figure(3.4), np.arange(len(results))
    labels = "Coverage gained (Gy)", "Change of summed organ metrics (Gy)"
    for column, (axes, label) in enumerate(zip(drawn.subplots(1, 2), labels, strict=True)):
        for side, plan in enumerate(("voxel-wise", "direct")):
            own = (result["comparisons"][f"robust to {plan}"] for result in results.values())
            values = [differences(comparison)[column] for comparison in own]
            axes.bar(
                places + 0.38 * side - 0.19, values, 0.36, color=PLAN_COLOURS[side], label=plan
            )
        tidy(axes).axhline(0, color="0.3", linewidth=0.8)
        axes.set_xticks(places, list(results))
        axes.set(ylabel=label)
    drawn.axes[0].legend(title="Against the robust plan", frameon=False)
    return drawn
