"""Dose-volume histograms with their bands, and dose population histograms."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from torchplan.anatomy.dvh import Metric
from torchplan.evaluate import Comparison, Evaluation, Goal, PlanDose
from torchplan.report import style

BAND_COURSES = 512
BAND_PERCENTS = (5, 95)
_BLOCK_DOSES = 1 << 22
_LEVELS = 400
_SHARES = np.linspace(0.2, 99.8, 499)
_PANEL_COLUMNS = 4


def volume_percent(
    doses: np.ndarray, levels_gy: np.ndarray, fractions: np.ndarray | None = None
) -> np.ndarray:
    """The cumulative DVH [L] of voxels [n] with these volume fractions (equal by default)."""
    order = np.argsort(doses)
    volumes = np.ones(len(doses)) if fractions is None else fractions[order]
    below = np.concatenate([[0], np.cumsum(volumes, dtype=np.float64)])
    return 100 * (1 - below[np.searchsorted(doses[order].clip(0), levels_gy)] / below[-1])


def volume_band(dose: PlanDose, structure: str, levels_gy: np.ndarray) -> np.ndarray:
    """The `BAND_PERCENTS` percentiles [2, L] of the volume at each dose level."""
    coefs, basis = dose.coefs(structure), dose.basis[:BAND_COURSES]
    levels = levels_gy.astype(np.float32)
    moving = coefs[:, 1:].any(axis=1)
    fixed, coefs = np.sort(coefs[~moving, 0].clip(0)), coefs[moving]
    below = np.tile(np.searchsorted(fixed, levels), (len(basis), 1))
    step = _BLOCK_DOSES // len(basis)
    for start in range(0, len(coefs), step):
        doses = np.sort((basis @ coefs[start : start + step].T).clip(0), axis=1)
        below += [np.searchsorted(row, levels) for row in doses]
    return np.percentile(100 * (1 - below / (len(fixed) + len(coefs))), BAND_PERCENTS, axis=0)


def shown_structures(evaluation: Evaluation, target: str) -> list[str]:
    """The target, and then the structures with a goal."""
    names = [target, *(result.structure for result in evaluation.goals)]
    return list(dict.fromkeys(map(evaluation.dose.patient.resolve, names)))


def nominal_dvh_figure(
    doses: Mapping[str, tuple[ArrayLike, ArrayLike]], prescription_gy: float | None = None
) -> Figure:
    """DVHs from each structure's (voxel doses [n], volume fractions [n]), as in `Planner.dvh()`."""
    arrays = {name: (np.asarray(d), np.asarray(f)) for name, (d, f) in doses.items()}
    figure, axes, levels = _dvh_axes([d for d, _ in arrays.values()], prescription_gy, 8.0)
    colours = style.colours(arrays)
    for name, (values, fractions) in arrays.items():
        if len(values):
            axes.plot(levels, volume_percent(values, levels, fractions), color=colours[name])
    style.add_legend(figure, [(name, style.swatch(c)) for name, c in colours.items()])
    return figure


def dvh_figure(evaluation: Evaluation, target: str, prescription_gy: float | None = None) -> Figure:
    """Nominal DVHs, each in the band that holds 90% of the courses at every dose level."""
    dose, names = evaluation.dose, shown_structures(evaluation, target)
    figure, axes, levels = _dvh_axes([dose.nominal(name) for name in names], prescription_gy)
    colours = style.colours(names, names[0])
    for name, colour in colours.items():
        axes.fill_between(levels, *volume_band(dose, name, levels), color=colour, alpha=0.16, lw=0)
        axes.plot(levels, volume_percent(dose.nominal(name), levels), color=colour, lw=1.6)
    band = ("5th to 95th percentile", Patch(color=style.INK, alpha=0.16, lw=0))
    style.add_legend(figure, [*((name, style.swatch(c)) for name, c in colours.items()), band])
    return figure


def comparison_dvh_figure(comparison: Comparison) -> Figure:
    """The scaled plans' nominal DVHs: the first dashed, the second solid."""
    names = shown_structures(comparison.evaluations[0], comparison.target_name)
    doses = [[e.dose.nominal(name) for name in names] for e in comparison.evaluations]
    figure, axes, levels = _dvh_axes([*doses[0], *doses[1]], comparison.prescription_gy)
    colours = style.colours(names, names[0])
    entries = [(name, style.swatch(colour)) for name, colour in colours.items()]
    for plan, line, label in zip(doses, ("--", "-"), comparison.names, strict=True):
        for name, values in zip(names, plan, strict=True):
            axes.plot(levels, volume_percent(values, levels), line, color=colours[name], lw=1.4)
        entries.append((label, style.swatch(style.INK, line)))
    style.add_legend(figure, entries)
    return figure


def _dvh_axes(
    doses: Sequence[np.ndarray], prescription_gy: float | None, width: float = style.WIDTH_INCHES
) -> tuple[Figure, Axes, np.ndarray]:
    top = 1.08 * max([prescription_gy or 1e-3, *(float(d.max(initial=0)) for d in doses)])
    figure = style.new_figure(5, width)
    axes = style.tidy(figure.subplots())
    axes.set(xlim=(0, top), ylim=(0, 102), xlabel=style.DOSE_LABEL, ylabel="Volume (%)")
    if prescription_gy:
        axes.axvline(prescription_gy, color=style.INK, linestyle=":", linewidth=1)
    return figure, axes, np.linspace(0, top, _LEVELS)


def dph_figure(evaluation: Evaluation) -> Figure:
    """For each goal's metric, the share of courses in which it is at least a given value."""
    goals = [result.goal for result in evaluation.goals]
    pairs = [(goal.structure, goal.metric) for goal in goals]
    return _population_figure({"": evaluation.dose}, style.PLAN_COLOURS[1:], pairs, goals)


def comparison_dph_figure(comparison: Comparison) -> Figure:
    """Both scaled plans' dose population histograms, for each row of the DVH tables."""
    pairs = [(row.structure, row.metric) for row in comparison.target + comparison.organs]
    goals = [result.goal for result in comparison.evaluations[0].goals]
    doses = dict(zip(comparison.names, (e.dose for e in comparison.evaluations), strict=True))
    return _population_figure(doses, style.PLAN_COLOURS, pairs, goals)


def _population_figure(
    doses: Mapping[str, PlanDose],
    colours: Sequence[str],
    pairs: Sequence[tuple[str, Metric]],
    goals: Sequence[Goal],
) -> Figure:
    pairs = list(dict.fromkeys(pairs))
    rows = max(1, math.ceil(len(pairs) / _PANEL_COLUMNS))
    columns = max(2, math.ceil(len(pairs) / rows))
    figure = style.new_figure(0.7 + 2.3 * rows)
    for index, (name, metric) in enumerate(pairs):
        axes = style.tidy(figure.add_subplot(rows, columns, index + 1))
        for dose, colour in zip(doses.values(), colours, strict=True):
            values = np.percentile(dose.distribution(name, metric), 100 - _SHARES)
            axes.plot(values, _SHARES, color=colour, linewidth=1.8)
        for goal in goals:
            if (goal.structure, goal.metric) == (name, metric):
                _mark_goal(axes, goal)
        axes.set_title(f"{style.literal(name)}  {metric}", fontsize=10, loc="left")
        axes.set_xlabel("Gy(RBE)" if metric.unit == "Gy" else "Volume (%)", fontsize=9)
        axes.set_ylabel("" if index % columns else "Courses at or above (%)", fontsize=9)
        axes.set_ylim(0, 100)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", nbins=5)
    entries = [(name, style.swatch(c)) for name, c in zip(doses, colours, strict=True) if name]
    marker = Line2D([], [], marker="o", color=style.INK, markerfacecolor="white", linestyle=":")
    style.add_legend(figure, [*entries, ("Goal's limit and probability", marker)])
    return figure


def _mark_goal(axes: Axes, goal: Goal) -> None:
    axes.axvline(goal.limit, color=style.INK, linestyle=":", linewidth=1)
    if goal.at.kind == "percentile":
        share = 100 - goal.at.percent
        axes.plot(goal.limit, share, "o", color=style.INK, markerfacecolor="white", clip_on=False)
