"""A patient from a folder of DICOM files."""

import warnings
from pathlib import Path

from torchplan.anatomy.patient import POSITIONS, Patient
from torchplan.errors import InputError
from torchplan.io.dicom.ct import read_hu, stack_images
from torchplan.io.dicom.elements import reading, text
from torchplan.io.dicom.folder import select
from torchplan.io.dicom.structures import read_masks


def read_dicom(
    folder: str | Path, series: str | int | None = None, structure_set: str | None = None
) -> Patient:
    """Read a CT and its RT Structure Set from anywhere under `folder`, in LPS on the CT's grid.

    Where the files' references leave a choice, `series` (UID, number or description) and
    `structure_set` (UID, label or file name) make it.
    """
    chosen = select(Path(folder), None if series is None else str(series), structure_set)
    stack = stack_images(chosen.images)
    with reading(chosen.structure_set.path):
        masks = read_masks(chosen.structure_set.header, stack)
        structure_set_uid = text(chosen.structure_set.header, "SOPInstanceUID")
    first = stack.images[0]
    with reading(first.path):
        position = text(first.header, "PatientPosition").upper()
        if position not in ("", *POSITIONS):
            raise InputError(f"patient position {position} is not one of {', '.join(POSITIONS)}")
        source = {
            "study_uid": text(first.header, "StudyInstanceUID"),
            "series_uid": text(first.header, "SeriesInstanceUID"),
            "frame_of_reference_uid": text(first.header, "FrameOfReferenceUID"),
            "structure_set_uid": structure_set_uid,
        }
    if not position:
        warnings.warn("the CT has no PatientPosition: assuming head first supine", stacklevel=2)
    return Patient(stack.grid, read_hu(stack), masks, position or "HFS", source)
