"""A real brain anatomy as a NIfTI patient: `python experiments/brain_case.py OUT_FOLDER`.

The contours are those of an Eclipse case in SlicerRT's test data (SlicerRt/SlicerRT, MIT licence),
read from `$TORCHPLAN_TEST_DATA/data/brain-contours`. The case has no CT, so the body is water.
Its CTV is grown, within the brain, until it meets the brainstem.
"""

import argparse
import json
import os
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

from torchplan.anatomy import Grid, Patient
from torchplan.anatomy.algebra import margin
from torchplan.errors import InputError
from torchplan.io.contours import rasterize
from torchplan.io.nifti import write_nifti

NAMES = {
    "BODY": "External",
    "BRAIN": "Brain",
    "BRSTEM": "Brainstem",
    "CTV": "CTV_Original",
    "Optic Chiasm": "Chiasm",
    "Optic Nerve-Lt": "OpticNerve_L",
    "Optic Nerve - Rt": "OpticNerve_R",
    "Lens - left": "Lens_L",
    "Lens - right": "Lens_R",
    "Orbit - left": "Eye_L",
    "Orbit - right": "Eye_R",
}
SPACING_MM = (2.0, 2.0, 2.5)
BELOW_BRAINSTEM_MM = 30.0
GROWTH_STEP_MM = 0.5


def brain_patient(data_folder: Path) -> tuple[Patient, float]:
    """The head on the contours' own planes, and the margin in mm by which its CTV was grown."""
    path = data_folder / "data" / "brain-contours" / "contours_lps_mm.json"
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    drawn = json.loads(path.read_text(encoding="utf-8"))
    bottom_mm = np.concatenate(drawn["BRSTEM"])[:, 2].min() - BELOW_BRAINSTEM_MM
    skin = np.concatenate(drawn["BODY"])
    skin = skin[skin[:, 2] >= bottom_mm]
    air_mm = 2 * np.array(SPACING_MM)
    low, high = skin.min(axis=0) - air_mm * [1, 1, 0], skin.max(axis=0) + air_mm
    grid = Grid(np.ceil((high - low) / SPACING_MM) + 1, SPACING_MM, low)
    masks = {name: rasterize(drawn[original], grid) for original, name in NAMES.items()}
    masks["CTV"], grown_mm = _grown_to_brainstem(masks, grid)
    return Patient(grid, np.where(masks["External"], 0.0, -1000.0), masks), grown_mm


def write_brain_case(out_folder: Path, data_folder: Path | None = None) -> Path:
    """Write the NIfTI folder. `data_folder` defaults to `$TORCHPLAN_TEST_DATA`."""
    if data_folder is None:
        if not os.environ.get("TORCHPLAN_TEST_DATA"):
            raise InputError("set TORCHPLAN_TEST_DATA to the folder that holds data/brain-contours")
        data_folder = Path(os.environ["TORCHPLAN_TEST_DATA"])
    patient, _ = brain_patient(data_folder)
    for name, array in {"ct": patient.ct_hu, **patient.structures}.items():
        write_nifti(out_folder / f"{name}.nii.gz", array, patient.grid)
    return out_folder


def _grown_to_brainstem(masks: dict[str, np.ndarray], grid: Grid) -> tuple[np.ndarray, float]:
    """The least growth, in steps, at which the CTV reaches into the brainstem; then cut back."""
    original, brainstem = masks["CTV_Original"], masks["Brainstem"]
    allowed = ndimage.binary_closing(masks["Brain"] | brainstem) | masks["Brain"] | original
    for grown_mm in np.arange(0, 50, GROWTH_STEP_MM).tolist():
        grown = margin(original, grid, grown_mm)
        if (grown & brainstem).any():
            return grown & allowed & ~brainstem, grown_mm
    raise InputError("the CTV is more than 50 mm from the brainstem")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write the brain case as a NIfTI folder.")
    parser.add_argument("out_folder", type=Path)
    try:
        print(write_brain_case(parser.parse_args().out_folder))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
