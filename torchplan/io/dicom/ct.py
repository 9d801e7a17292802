"""A CT series as Hounsfield units on an ascending LPS grid."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydicom import Dataset
from pydicom.pixels import get_decoder
from scipy import ndimage

from torchplan.anatomy.grid import Grid
from torchplan.anatomy.patient import AIR_HU
from torchplan.errors import InputError
from torchplan.io.dicom.elements import number, numbers, open_dataset, reading, text
from torchplan.io.dicom.folder import File

LOWEST_HU = -1024.0

_ROUNDING_MM = 0.11  # z written with one decimal, at both ends of a step
_COSINE_TOLERANCE = 1e-3
_FINEST_RESAMPLING_MM = 0.5
_BLOCK = 16  # slices transposed at once: one cache line of float32


@dataclass(frozen=True)
class Stack:
    """The images of a series in ascending z, and the grid that holds them."""

    images: list[File]
    z_mm: np.ndarray
    grid: Grid
    even: bool
    """Whether image k is the grid's slice k; if not, the slices are interpolated."""


def stack_images(images: list[File]) -> Stack:
    """Work out the geometry from the headers. Spacing in z comes from the positions alone."""
    planes = []
    for image in images:
        with reading(image.path):
            planes.append(_plane(image.header))
    order = np.argsort([corner[2] for _, _, corner in planes])
    sizes, spacings, corners = (np.array(column)[order] for column in zip(*planes, strict=True))
    if len(images) < 2:
        raise InputError("the CT series has only one slice")
    if np.ptp(sizes, axis=0).any() or (np.ptp(spacings, axis=0) * sizes[0] > _ROUNDING_MM).any():
        raise InputError("the CT slices differ in size or pixel spacing")
    if (np.ptp(corners[:, :2], axis=0) > _ROUNDING_MM).any():
        raise InputError("the CT slices are shifted against each other, as by a gantry tilt")
    if len({text(image.header, "FrameOfReferenceUID") for image in images}) > 1:
        raise InputError("the CT slices are not all in the same frame of reference")
    z_mm = corners[:, 2]
    count, step_mm, even = _slicing(z_mm)
    shape = (int(sizes[0, 0]), int(sizes[0, 1]), count)
    (dx, dy), (x, y, z) = spacings[0].tolist(), corners[0].tolist()
    return Stack([images[i] for i in order], z_mm, Grid(shape, (dx, dy, step_mm), (x, y, z)), even)


def read_hu(stack: Stack) -> np.ndarray:
    """The CT numbers, float32 [*stack.grid.shape]. Padding reads as air."""
    image_hu = lru_cache(maxsize=2)(lambda index: _image_hu(stack.images[index]))

    def slice_hu(k: int) -> np.ndarray:
        if stack.even:
            return image_hu(k)
        place = np.interp(stack.grid.axes_mm[2][k], stack.z_mm, np.arange(len(stack.z_mm)))
        below = min(int(place), len(stack.z_mm) - 2)
        return image_hu(below) * (below + 1 - place) + image_hu(below + 1) * (place - below)

    ct_hu = np.empty(stack.grid.shape, dtype=np.float32)
    for start in range(0, ct_hu.shape[2], _BLOCK):
        stop = min(start + _BLOCK, ct_hu.shape[2])
        block = np.array([slice_hu(k) for k in range(start, stop)])
        ct_hu[:, :, start:stop] = block.transpose(1, 2, 0)
    return ct_hu


def _directions(header: Dataset) -> np.ndarray:
    """[2, 2]: the (x, y) direction in which the row index grows, then the column index."""
    cosines = numbers(header, "ImageOrientationPatient", 6).reshape(2, 3)[::-1]
    directions = np.rint(cosines)
    in_plane = directions[:, :2]
    if np.abs(cosines - directions).max() > _COSINE_TOLERANCE or not np.array_equal(
        in_plane @ in_plane.T, np.eye(2)
    ):
        raise InputError(
            "the slice is tilted, oblique or not axial (ImageOrientationPatient is "
            f"{cosines[::-1].ravel().round(4).tolist()}): export the CT as axial slices"
        )
    return in_plane


def _plane(header: Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An image's size and spacing along x and y, and its lowest voxel centre."""
    directions = _directions(header)
    size = np.array([number(header, "Rows"), number(header, "Columns")])
    spacing = numbers(header, "PixelSpacing", 2)
    if spacing.min() <= 0 or size.min() < 1:
        raise InputError("PixelSpacing, Rows and Columns must be positive")
    corner = numbers(header, "ImagePositionPatient", 3)
    corner[:2] += np.minimum(((size - 1) * spacing) @ directions, 0)
    return size @ np.abs(directions), spacing @ np.abs(directions), corner


def _slicing(z_mm: np.ndarray) -> tuple[int, float, bool]:
    """The number and spacing of the grid's slices, and whether they are the images themselves."""
    gaps, length_mm = np.diff(z_mm), float(np.ptp(z_mm))
    if gaps.min() < 0.02:
        raise InputError(
            f"the CT series has two slices at z = {z_mm[gaps.argmin()]:g} mm: "
            "it mixes several scans or phases"
        )
    if np.abs(z_mm - np.linspace(z_mm[0], z_mm[-1], len(z_mm))).max() <= _ROUNDING_MM:
        return len(z_mm), length_mm / len(gaps), True
    # A change of slice thickness persists, whereas lost files leave wide gaps among narrow ones.
    neighbours = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0])
    either_side = np.maximum(np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1])
    usual = np.minimum(neighbours, np.maximum(either_side, np.median(gaps)))
    lost = (gaps > 1.75 * usual) | (gaps > 10 + _ROUNDING_MM)
    if lost.any():
        i = int(lost.argmax())
        raise InputError(
            f"CT slices are missing between z = {z_mm[i]:g} and {z_mm[i + 1]:g} mm "
            f"(the usual spacing is {np.median(gaps):g} mm)"
        )
    steps = max(1, round(length_mm / max(gaps.min(), _FINEST_RESAMPLING_MM)))
    return steps + 1, length_mm / steps, False


def _image_hu(image: File) -> np.ndarray:
    """One image as float32 [x, y]."""
    with reading(image.path):
        dataset = open_dataset(image.path, pixels=True)
        if dataset is None or "PixelData" not in dataset:
            raise InputError("the slice has no pixel data: the file may be cut short")
        if (unit := text(dataset, "RescaleType").upper()) not in ("", "US") and "HU" not in unit:
            raise InputError(f"the pixels are in {unit}, not in Hounsfield units")
        slope, intercept = number(dataset, "RescaleSlope"), number(dataset, "RescaleIntercept")
        if slope == 0:
            raise InputError("RescaleSlope is 0")
        stored = _decode(dataset)
        hu = stored.astype(np.float32) * np.float32(slope) + np.float32(intercept)
        hu[(hu < LOWEST_HU) | _padding(dataset, stored, hu)] = AIR_HU
        directions = _directions(dataset)
    signs = directions.sum(axis=1).astype(int)
    hu = hu[:: signs[0], :: signs[1]]
    return hu if directions[0, 0] else hu.T


def _decode(dataset: Dataset) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        available = get_decoder(syntax).is_available
    except NotImplementedError:
        raise InputError(f"the pixel data's encoding ({syntax.name}) cannot be read") from None
    if not available:
        package = "pylibjpeg[openjpeg]" if "2000" in syntax.name else "python-gdcm"
        raise InputError(
            f"the pixel data is compressed ({syntax.name}); to read it, pip install '{package}'"
        )
    stored = dataset.pixel_array
    if stored.ndim != 2:
        raise InputError("the file holds several frames or colours, not one CT slice")
    return stored


def _padding(dataset: Dataset, stored: np.ndarray, hu: np.ndarray) -> np.ndarray:
    """Which pixels the header declares to be outside the scan."""
    if not text(dataset, "PixelPaddingValue"):
        return np.zeros(stored.shape, dtype=bool)
    value = number(dataset, "PixelPaddingValue")
    limits = np.array([value, number(dataset, "PixelPaddingRangeLimit", value)], dtype=np.int64)
    limits = limits.astype(stored.dtype)  # scanners confuse the signed and the unsigned form
    padding = (stored >= limits.min()) & (stored <= limits.max())
    if (hu[padding] > AIR_HU).any():  # tissue may have that value too: keep what is enclosed
        rim = np.pad(padding, 1, constant_values=True)
        labels, _ = ndimage.label(rim)
        return (labels == labels[0, 0])[1:-1, 1:-1]
    return padding
