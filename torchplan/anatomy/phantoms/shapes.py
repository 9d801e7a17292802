"""Solids as signed distances in mm: negative inside, so a union is a minimum."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from torchplan.anatomy.grid import Grid

Point = Sequence[float]

_FAR_MM = 16.0


class Canvas:
    """Draws solids on a grid. Distances are approximate, and capped at 16 mm outside."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.x, self.y, self.z = np.ix_(*(axis.astype(np.float32) for axis in grid.axes_mm))

    def ellipsoid(self, centre: Point, radii: Point) -> np.ndarray:
        """An ellipsoid along the grid's axes."""
        field = np.full(self.grid.shape, _FAR_MM, dtype=np.float32)
        box, offsets = self._window(centre, np.subtract(centre, radii), np.add(centre, radii))
        scaled = [(d / float(r)) ** 2 + 1e-12 for d, r in zip(offsets, radii, strict=True)]
        level = np.sqrt(sum(scaled))
        slope = np.sqrt(sum(s / float(r) ** 2 for s, r in zip(scaled, radii, strict=True)))
        field[box] = np.minimum(level * (level - 1) / slope, _FAR_MM)
        return field

    def ball(self, centre: Point, radius: float) -> np.ndarray:
        """A sphere."""
        return self.ellipsoid(centre, (radius,) * 3)

    def tube(self, *nodes: Point) -> np.ndarray:
        """A tube with round ends through the nodes (x, y, z, radius)."""
        field = np.full(self.grid.shape, _FAR_MM, dtype=np.float32)
        for a, b in pairwise(np.array(nodes, dtype=np.float32)):
            radius, step = max(a[3], b[3]), b[:3] - a[:3]
            low, high = np.minimum(a, b)[:3] - radius, np.maximum(a, b)[:3] + radius
            box, offsets = self._window(a[:3], low, high)
            pairs = list(zip(offsets, step, strict=True))
            along = np.clip(sum(d * s for d, s in pairs) / (step @ step), 0, 1)
            distance = np.sqrt(sum((d - along * s) ** 2 for d, s in pairs))
            field[box] = np.minimum(field[box], distance - a[3] - along * (b[3] - a[3]))
        return field

    def paint(self, image: np.ndarray, solid: np.ndarray, value: float) -> None:
        """Fill the solid with `value`, blending the voxels that its surface cuts."""
        step = max(self.grid.spacing_mm)
        touched = solid < step / 2
        share = np.minimum(0.5 - solid[touched] / step, 1)
        image[touched] += share * (value - image[touched])

    def _window(
        self, anchor: Point, low: np.ndarray, high: np.ndarray
    ) -> tuple[tuple[slice, ...], list[np.ndarray]]:
        """The part of the grid near a box, and its coordinates relative to `anchor`."""
        box = tuple(
            slice(*np.searchsorted(axis, [a - _FAR_MM, b + _FAR_MM]))
            for axis, a, b in zip(self.grid.axes_mm, low, high, strict=True)
        )
        axes = (self.x[box[0]], self.y[:, box[1]], self.z[:, :, box[2]])
        return box, [axis - float(at) for axis, at in zip(axes, anchor, strict=True)]


def union(*solids: np.ndarray) -> np.ndarray:
    """All the solids together."""
    return reduce(np.minimum, solids)


def blend(*solids: np.ndarray, mm: float) -> np.ndarray:
    """A union whose creases are filled over about `mm`."""

    def join(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(a, b) - np.maximum(mm - np.abs(a - b), 0) ** 2 / (4 * mm)

    return reduce(join, solids)


def without(solid: np.ndarray, *holes: np.ndarray) -> np.ndarray:
    """The solid with the holes cut out."""
    return np.maximum(solid, -union(*holes))


def to_mask(solid: np.ndarray) -> np.ndarray:
    """The voxels whose centres are inside; the nearest voxel if the solid slips between them."""
    mask = solid <= 0
    if not mask.any():
        mask.flat[np.argmin(solid)] = True
    return mask
