"""The ROIs of an RT Structure Set as masks on a CT's grid."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from pydicom import Dataset

from torchplan.errors import InputError
from torchplan.io.contours import plane_spacing_mm, rasterize
from torchplan.io.dicom.ct import Stack
from torchplan.io.dicom.elements import number, numbers, text


@dataclass
class _Roi:
    name: str
    contours: list[np.ndarray] = field(default_factory=list)
    xor: bool = False


def read_masks(structure_set: Dataset, stack: Stack) -> dict[str, np.ndarray]:
    """One bool mask per ROI. Points, open lines and ROIs without contours give empty masks."""
    rois = _rois(structure_set, stack)
    spacing_mm = plane_spacing_mm(roi.contours for roi in rois.values())
    masks = {}
    for name, roi in zip(_unique_names(rois), rois.values(), strict=True):
        try:
            masks[name] = rasterize(roi.contours, stack.grid, spacing_mm, stack.z_mm, roi.xor)
        except InputError as error:
            raise InputError(f"ROI {name!r}: {error}") from None
    return masks


def _rois(structure_set: Dataset, stack: Stack) -> dict[int, _Roi]:
    frame = text(stack.images[0].header, "FrameOfReferenceUID")
    rois: dict[int, _Roi] = {}
    for keyword in ("StructureSetROISequence", "ROIContourSequence"):
        if not structure_set.get(keyword):
            raise InputError(f"the structure set has no ROIs ({keyword} is missing or empty)")
    for item in structure_set.StructureSetROISequence:
        key = int(number(item, "ROINumber"))
        name = text(item, "ROIName") or f"ROI {key}"
        if key in rois:
            raise InputError(f"ROIs {rois[key].name!r} and {name!r} share the number {key}")
        if text(item, "ReferencedFrameOfReferenceUID") not in ("", frame):
            raise InputError(f"ROI {name!r} is not in the CT's frame of reference")
        rois[key] = _Roi(name)
    present = {text(image.header, "SOPInstanceUID") for image in stack.images}
    for item in structure_set.ROIContourSequence:
        roi = rois.get(int(number(item, "ReferencedROINumber")))
        if roi is None:
            continue  # left behind by a deleted ROI
        try:
            _add_contours(roi, item, stack, present)
        except InputError as error:
            raise InputError(f"ROI {roi.name!r}: {error}") from None
    return rois


def _add_contours(roi: _Roi, item: Dataset, stack: Stack, present: set[str]) -> None:
    reach_mm = stack.grid.spacing_mm[2] / 2
    for contour in item.get("ContourSequence") or []:
        kind = text(contour, "ContourGeometricType").upper()
        if not kind.startswith("CLOSED") or number(contour, "NumberOfContourPoints", 3) < 3:
            continue
        values = numbers(contour, "ContourData")
        if len(values) != 3 * number(contour, "NumberOfContourPoints", len(values) // 3):
            raise InputError("ContourData does not hold NumberOfContourPoints (x, y, z) points")
        z_mm = values[2]
        if not stack.z_mm[0] - reach_mm <= z_mm <= stack.z_mm[-1] + reach_mm:
            images = contour.get("ContourImageSequence") or []
            if {text(image, "ReferencedSOPInstanceUID") for image in images} - present:
                raise InputError(
                    f"CT slices are missing: a contour was drawn on one at z = {z_mm:g} mm, but "
                    f"the series runs from {stack.z_mm[0]:g} to {stack.z_mm[-1]:g} mm"
                )
        roi.contours.append(values.reshape(-1, 3))
        roi.xor |= kind.endswith("XOR")


def _unique_names(rois: dict[int, _Roi]) -> list[str]:
    """Namesakes get their ROI number, so that the bare name cannot pick the wrong one.

    The only namesake with contours keeps the bare name.
    """
    named = Counter(roi.name for roi in rois.values())
    drawn = Counter(roi.name for roi in rois.values() if roi.contours)
    names: list[str] = []
    for key, roi in rois.items():
        name = roi.name
        if named[name] > 1 and not (roi.contours and drawn[name] == 1):
            while name in named or name in names:
                name = f"{name} #{key}"
        names.append(name)
    return names
