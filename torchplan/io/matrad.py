"""matRad patients: the variables `ct` and `cst` of a MATLAB file."""

from pathlib import Path
from typing import Any

import numpy as np

from torchplan.anatomy.grid import Grid
from torchplan.anatomy.names import unused_name
from torchplan.anatomy.patient import Patient
from torchplan.errors import InputError
from torchplan.io.matfile import load_mat

__all__ = ["load_mat", "read_matrad"]

_UNEVEN_VOXELS = 0.1


def read_matrad(path: str | Path) -> Patient:
    """Read the CT and the structures of a matRad patient.

    The position is always head first, supine, so that beam angles mean what they do in matRad.
    """
    content = load_mat(path, ("ct", "cst"))
    try:
        if not isinstance(content.get("ct"), dict) or "cst" not in content:
            raise InputError("A matRad patient needs the struct `ct` and the table `cst`.")
        cube = _cube(content["ct"])
        grid, backwards = _grid(content["ct"], (cube.shape[1], cube.shape[0], cube.shape[2]))

        def turned(array: np.ndarray) -> np.ndarray:  # matRad's cubes are indexed (y, x, z)
            return np.flip(array.transpose(1, 0, 2), backwards)

        masks: dict[str, np.ndarray] = {}
        for name, indices in _structures(content["cst"]):
            masks[unused_name(name, masks)] = turned(_mask(name, indices, cube.shape))
        return Patient(grid, turned(cube), masks)
    except InputError as error:
        raise InputError(f"{Path(path).name}: {error}") from None


def _cube(ct: dict[str, Any]) -> np.ndarray:
    cube = ct.get("cubeHU")
    if isinstance(cube, list) and cube:
        raise InputError(f"ct.cubeHU has {len(cube)} CT scenarios; save the one to plan on.")
    if not isinstance(cube, np.ndarray) or not cube.size:
        raise InputError("ct.cubeHU is missing. torchplan needs Hounsfield units, not densities.")
    shape = _numbers(ct.get("cubeDim", cube.shape), "ct.cubeDim", 3)
    if [count for count in shape if count != 1] != list(cube.shape):
        raise InputError(f"ct.cubeHU has shape {cube.shape}, but ct.cubeDim is {shape.tolist()}.")
    return cube.reshape(shape.astype(int))


def _grid(ct: dict[str, Any], shape: tuple[int, int, int]) -> tuple[Grid, tuple[int, ...]]:
    """The grid, and the axes along which the file's coordinates descend."""
    resolution = ct.get("resolution")
    given = [resolution.get(axis) for axis in "xyz"] if isinstance(resolution, dict) else None
    spacing = _numbers(given, "ct.resolution", 3)
    if "direction" in ct and not np.allclose(
        _numbers(ct["direction"], "ct.direction", 9), np.eye(3).ravel(), atol=1e-4
    ):
        raise InputError("ct.direction is oblique or mirrored. Resample to the patient's axes.")
    if not any(axis in ct for axis in "xyz"):
        origin = ct.get("origin", -spacing * shape / 2)
        return Grid(shape, spacing, _numbers(origin, "ct.origin", 3)), ()
    axes = [_numbers(ct.get(axis), f"ct.{axis}", n) for axis, n in zip("xyz", shape, strict=True)]
    backwards = tuple(i for i, axis in enumerate(axes) if axis[-1] < axis[0])
    grid = Grid(shape, spacing, [axis.min() for axis in axes])
    for i, (axis, even) in enumerate(zip(axes, grid.axes_mm, strict=True)):
        if np.abs(axis[:: -1 if i in backwards else 1] - even).max() > _UNEVEN_VOXELS * spacing[i]:
            raise InputError(f"ct.{'xyz'[i]} is not evenly spaced by {spacing[i]:g} mm.")
    return grid, backwards


def _structures(cst: Any) -> list[tuple[str, Any]]:
    """Each row's name and voxel indices."""
    if not isinstance(cst, list):
        raise InputError("cst is not a cell array.")
    rows = [cst] if cst and not isinstance(cst[0], list) else cst
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) < 4 or not isinstance(row[1], str):
            raise InputError(
                f"Row {number} of cst needs a name in column 2 and voxels in column 4."
            )
    return [(row[1].strip() or "Unnamed", row[3]) for row in rows]


def _mask(name: str, indices: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The mask of MATLAB's linear indices, which count from 1 in Fortran order."""
    if isinstance(indices, list) and any(np.ndim(part) for part in indices):
        raise InputError(f"{name!r} has voxels for {len(indices)} CT scenarios, but there is one.")
    flat = _numbers(indices, f"The voxel list of {name!r}")
    mask = np.zeros(np.prod(shape), dtype=bool)
    if ((flat < 1) | (flat > mask.size) | (flat % 1 != 0)).any():
        raise InputError(f"The voxels of {name!r} must be whole numbers from 1 to {mask.size}.")
    mask[flat.astype(np.int64) - 1] = True
    return mask.reshape(shape, order="F")


def _numbers(value: Any, what: str, count: int | None = None) -> np.ndarray:
    try:
        numbers = np.asarray(value, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or count not in (None, len(numbers)):
        raise InputError(f"{what} must hold {count or 'only'} numbers.")
    return numbers
