"""What the figures share: colours, axes, and legends whose labels are taken literally."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

WIDTH_INCHES = 11.0
DOSE_LABEL = "Dose (Gy(RBE))"
INK = "#39424e"
TARGET_COLOUR = "#d6204b"
PLAN_COLOURS = ("#d9822b", "#1f6fb5")
_ORGAN_COLOURS = (
    *("#1f6fb5", "#2a9d4b", "#8e4ec6", "#e08a00", "#00a3b4", "#8c5a3c", "#e066b3", "#8a9a00"),
    *("#23307a", "#0b5d46", "#7d8590", "#6fb1ff", "#7a1f5c", "#c9a96a", "#63cf9b", "#b39ddb"),
)
_LONGEST_NAME = 32


def colours(structures: Iterable[str], target: str | None = None) -> dict[str, str]:
    """A colour for each structure, the same in every figure that lists them in the same order."""
    organs = [name for name in dict.fromkeys(structures) if name != target]
    chosen = {name: _ORGAN_COLOURS[i % len(_ORGAN_COLOURS)] for i, name in enumerate(organs)}
    return chosen if target is None else {target: TARGET_COLOUR, **chosen}


def literal(name: str) -> str:
    """A user's name as matplotlib must be given it to show it as written, shortened if long."""
    name = " ".join(name.split())
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 2]}…{name[1 - _LONGEST_NAME // 2 :]}"
    return name.replace("$", r"\$")


def new_figure(height_inches: float, width_inches: float = WIDTH_INCHES) -> Figure:
    return Figure(figsize=(width_inches, height_inches), layout="constrained", facecolor="white")


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#aab1ba")
    axes.tick_params(color="#aab1ba", labelcolor=INK, labelsize=9)
    axes.grid(color="#e8ebef", linewidth=0.8)
    axes.set_axisbelow(True)
    return axes


def swatch(colour: str, style: Any = "-") -> Line2D:
    return Line2D([], [], color=colour, linestyle=style, linewidth=2)


def add_legend(figure: Figure, entries: Sequence[tuple[str, Artist]], columns: int = 6) -> None:
    """A legend under the figure. Labels are set afterwards: a leading `_` would hide them."""
    if not entries:
        return
    longest = max(len(literal(label)) for label, _ in entries)
    fitting = int(figure.get_figwidth() / (0.65 + 0.075 * longest))
    legend = figure.legend(
        [handle for _, handle in entries],
        ["label"] * len(entries),
        loc="outside lower center",
        ncols=max(1, min(columns, fitting, len(entries))),
        frameon=False,
        fontsize=9,
    )
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(literal(label))
