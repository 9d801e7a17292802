"""Dose on the CT in three planes through the target, in the radiological convention."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from torchplan.anatomy import Patient
from torchplan.anatomy.grid import bounding_box
from torchplan.errors import InputError
from torchplan.evaluate import Comparison
from torchplan.report import style
from torchplan.report.curves import shown_structures
from torchplan.report.viewer import body_or_all, central_voxel

DoseAt = Callable[[np.ndarray], np.ndarray]

CT_WINDOW_HU = (-400, 700)
LOWEST_SHOWN = 0.05
ISODOSE = 0.95
_FIELD_MM = 100
"""How far a view reaches beyond the target."""


@dataclass(frozen=True)
class _View:
    """The grid axes that are cut, that run to the right and that run vertically."""

    name: str
    cut: int
    across: int
    vertical: int
    sides: str  # the patient's side at the picture's left, right, top and bottom


_VIEWS = (
    _View("Axial", 2, 0, 1, "RLAP"),
    _View("Coronal", 1, 0, 2, "RLSI"),
    _View("Sagittal", 0, 1, 2, "APSI"),
)


class _Planes:
    """The three planes through the target's voxel nearest to its centre."""

    def __init__(self, patient: Patient, target: str, structures: Sequence[str]) -> None:
        grid, target = patient.grid, patient.resolve(target)
        self.patient = patient
        self.colours = style.colours(map(patient.resolve, structures), target)
        self.centre = central_voxel(patient, target)
        self.inside = body_or_all(patient).copy()
        for name in self.colours:
            self.inside |= patient.structures[name]
        body = bounding_box(self.inside, 3)
        field = bounding_box(patient.mask(target), _FIELD_MM / np.array(grid.spacing_mm))
        self.box = [
            np.arange(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(body, field, strict=True)
        ]
        self.voxels = [self._voxels(view) for view in _VIEWS]
        self.cut = np.concatenate([voxels.ravel() for voxels in self.voxels])
        sizes = [len(kept) * step for kept, step in zip(self.box, grid.spacing_mm, strict=True)]
        self.aspects = [sizes[view.across] / sizes[view.vertical] for view in _VIEWS]
        self.height_inches = min(4.5, (style.WIDTH_INCHES - 1.1) / sum(self.aspects)) + 0.35

    def _voxels(self, view: _View) -> np.ndarray:
        """The plane's voxels [vertical, across]."""
        index = {
            view.cut: np.array(self.centre[view.cut]),
            view.across: self.box[view.across][None, :],
            view.vertical: self.box[view.vertical][:, None],
        }
        return np.ravel_multi_index((index[0], index[1], index[2]), self.patient.grid.shape)

    def doses(self, dose_at: DoseAt) -> list[np.ndarray]:
        """Each plane's dose [vertical, across], NaN outside the body."""
        values = np.full(len(self.cut), np.nan)
        inside = self.inside.ravel()[self.cut]
        values[inside] = dose_at(self.cut[inside])
        parts = np.split(values, np.cumsum([voxels.size for voxels in self.voxels])[:-1])
        return [part.reshape(v.shape) for part, v in zip(parts, self.voxels, strict=True)]

    def draw(self, axes: Axes, plane: int, colour_wash: np.ndarray) -> None:
        """The CT, a wash [vertical, across, RGBA] and the contours."""
        view, voxels, grid = _VIEWS[plane], self.voxels[plane], self.patient.grid
        left, right = self._edges_mm(view.across)
        low, high = self._edges_mm(view.vertical)
        ct = colormaps["gray"](Normalize(*CT_WINDOW_HU)(self.patient.ct_hu.ravel()[voxels]))
        for image in (ct, colour_wash):
            axes.imshow(
                image, origin="lower", extent=(left, right, low, high), interpolation="bilinear"
            )
        halo = [patheffects.withStroke(linewidth=2.8, foreground="white", alpha=0.9)]
        for name, colour in reversed(self.colours.items()):
            mask = self.patient.structures[name].ravel()[voxels]
            if mask.any():
                lines = axes.contour(*self.lattice_mm(plane), np.pad(mask, 1), [0.5], colors=colour)
                lines.set(linewidth=1.4, path_effects=halo)
        # y grows to the back, so the axial view runs downwards to have the face on top.
        axes.set_ylim((high, low) if view.vertical == 1 else (low, high))
        axes.set(xlim=(left, right), xticks=[], yticks=[])
        position_mm = grid.axes_mm[view.cut][self.centre[view.cut]]
        label = f"{view.name}, {'xyz'[view.cut]} = {position_mm:.1f} mm"
        axes.set_title(label, fontsize=10, loc="left")
        places = ((0.03, 0.5), (0.97, 0.5), (0.5, 0.96), (0.5, 0.04))
        for side, (x, y) in zip(view.sides, places, strict=True):
            text = axes.text(x, y, side, transform=axes.transAxes, ha="center", va="center")
            text.set(color="white", fontsize=9, bbox={"color": "k", "alpha": 0.6, "pad": 1.5})

    def _edges_mm(self, axis: int) -> tuple[float, float]:
        centres = self.patient.grid.axes_mm[axis][self.box[axis]]
        half = self.patient.grid.spacing_mm[axis] / 2
        return centres[0] - half, centres[-1] + half

    def lattice_mm(self, plane: int) -> list[np.ndarray]:
        """A plane's voxel centres across and vertically, with one more on each side."""
        grid, view = self.patient.grid, _VIEWS[plane]
        return [
            grid.origin_mm[a]
            + grid.spacing_mm[a] * np.arange(self.box[a][0] - 1, self.box[a][-1] + 2)
            for a in (view.across, view.vertical)
        ]

    def figure(self, rows: int) -> tuple[Figure, np.ndarray]:
        seen = [name for name in self.colours if self.patient.structures[name].flat[self.cut].any()]
        entries = [(name, style.swatch(self.colours[name])) for name in seen]
        entries.append((f"{ISODOSE:.0%} isodose", style.swatch("black", "--")))
        figure = style.new_figure(rows * self.height_inches + 0.15 + 0.22 * (len(entries) // 6 + 1))
        style.add_legend(figure, entries)
        return figure, figure.subplots(rows, 3, squeeze=False, width_ratios=self.aspects)


def dose_figure(
    patient: Patient,
    dose: ArrayLike | DoseAt,
    target: str,
    prescription_gy: float,
    structures: Sequence[str] = (),
) -> Figure:
    """Dose in three planes through the target, with the contours of `structures`.

    The colour bar reaches the highest dose in the body, wherever that is.

    Args:
        patient: The CT and the structures, on the dose grid.
        dose: Gy on that grid [x, y, z], NaN where unknown; or a function from voxels [n] to Gy [n].
        target: The name of the structure whose centre the planes cut.
        prescription_gy: Its dose, for the isodose line.
        structures: The names of further structures to outline.

    Example:
        >>> dose_gy = problem.nominal_dose(plan.weights)
        >>> dose_figure(patient, dose_gy, "CTV", 60, structures=["Organ"]).savefig("dose.png")
    """
    if not callable(dose):
        if np.shape(dose) != patient.grid.shape:
            raise InputError(f"the dose has shape {np.shape(dose)}, not {patient.grid.shape}")
        dose = np.asarray(dose).ravel().take
    planes = _Planes(patient, target, structures)
    figure, axes = planes.figure(1)
    _draw_doses(figure, axes, planes, [dose], prescription_gy)
    return figure


def plane_doses(
    patient: Patient, dose_at: DoseAt, target: str, structures: Sequence[str]
) -> np.ndarray:
    """The dose [*grid] in the planes of `dose_figure` alone, and NaN elsewhere."""
    planes, doses = _Planes(patient, target, structures), np.full(patient.grid.shape, np.nan)
    doses.flat[planes.cut] = np.concatenate([own.ravel() for own in planes.doses(dose_at)])
    return doses


def comparison_dose_figure(comparison: Comparison) -> Figure:
    """The nominal dose of both scaled plans, and the second minus the first.

    Args:
        comparison: From `compare_plans`.

    Example:
        >>> from torchplan.evaluate import PlanDose, compare_plans
        >>> dose = PlanDose(patient, case.engine, case.expansion, plan.weights, samples=500)
        >>> comparison = compare_plans(dose, dose.scaled(1.05), case.goals, "CTV", 60, "none")
        >>> comparison_dose_figure(comparison).savefig("doses.png")
    """
    first, target = comparison.evaluations[0], comparison.target_name
    planes = _Planes(first.dose.patient, target, shown_structures(first, comparison.targets))
    plans = [evaluation.dose.nominal_at for evaluation in comparison.evaluations]
    figure, axes = planes.figure(3)
    names = [style.literal(name) for name in comparison.names]
    a, b = _draw_doses(figure, axes[:2], planes, plans, comparison.prescription_gy)

    differences = [after - before for before, after in zip(a, b, strict=True)]
    reach = max(1.0, *(np.nanmax(np.abs(plane)) for plane in differences))
    scale = ScalarMappable(Normalize(-reach, reach), "RdBu_r")
    for plane, values in enumerate(differences):
        wash = _wash(scale, values, np.abs(values) / (0.3 * reach), 0.9)
        planes.draw(axes[2, plane], plane, wash)
    for row, label in zip(axes, [*names, "Difference"], strict=True):
        row[0].set_ylabel(label, fontsize=11, fontweight="bold", family=style.fonts())
    figure.colorbar(scale, ax=axes[2], label="Difference (Gy(RBE))", shrink=0.85, pad=0.015)
    return figure


def _draw_doses(
    figure: Figure,
    axes: np.ndarray,
    planes: _Planes,
    doses: Sequence[DoseAt],
    prescription_gy: float,
) -> list[list[np.ndarray]]:
    """Draws a row of planes for each plan, and returns their doses."""
    plans = [planes.doses(dose_at) for dose_at in doses]
    hottest = max(np.nan_to_num(dose_at(np.flatnonzero(planes.inside))).max() for dose_at in doses)
    scale = ScalarMappable(Normalize(0, max(1.1 * prescription_gy, hottest)), "viridis")
    for row, plan in zip(axes, plans, strict=True):
        for plane, values in enumerate(plan):
            opacity = 0.6 * values / (LOWEST_SHOWN * prescription_gy) - 0.3
            planes.draw(row[plane], plane, _wash(scale, values, opacity, 0.6))
            padded, level = np.pad(np.nan_to_num(values), 1), ISODOSE * prescription_gy
            if padded.max() > level:
                lattice = planes.lattice_mm(plane)
                row[plane].contour(
                    *lattice, padded, [level], colors="black", linestyles="--", linewidths=0.9
                )
        figure.colorbar(scale, ax=row, label=style.DOSE_LABEL, shrink=0.85, pad=0.015)
    return plans


def _wash(
    scale: ScalarMappable, values: np.ndarray, opacity: np.ndarray, most: float
) -> np.ndarray:
    rgba = scale.to_rgba(np.nan_to_num(values))
    rgba[..., 3] = np.nan_to_num(opacity).clip(0, most)
    return rgba
