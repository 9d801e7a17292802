"""NIfTI: a folder with a CT and one mask per structure in, volumes such as dose out."""

import gzip
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from torchplan.anatomy.grid import Grid
from torchplan.anatomy.patient import Patient
from torchplan.anatomy.resampling import resample_mask
from torchplan.atomic import atomic_path
from torchplan.errors import InputError

_SUFFIXES = (".nii.gz", ".nii")
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # the header's codes for metres and microns
_MAX_SKEW_VOXELS = 0.1
_SAME_PLACE_MM = 0.01
_TRAILING_BYTES = 2**20


def read_nifti(folder: str | Path) -> Patient:
    """Read `ct.nii.gz` and, as structures named by their files, all other NIfTI files there.

    Each file may have its own axis order and grid. Masks are moved to the CT's grid, and cut off
    where it ends.
    """
    files = _list_files(Path(folder))
    cts = [name for name in files if name.casefold() == "ct"]
    if len(cts) != 1:
        found = ", ".join(path.name for path in files.values()) or "no NIfTI files"
        raise InputError(f"A NIfTI folder needs exactly one ct.nii.gz or ct.nii; it has {found}.")
    ct_path = files.pop(cts[0])
    ct_hu, grid = _read_volume(ct_path)
    if _is_shifted(ct_hu):
        raise InputError(
            f"{ct_path.name} is not in Hounsfield units: it has no negative value, and tissue is "
            "near 1000. Apply the scanner's rescale intercept."
        )
    return Patient(grid, ct_hu, {name: _read_mask(path, grid) for name, path in files.items()})


def write_nifti(path: str | Path, array: np.ndarray, grid: Grid) -> None:
    """Write an array of shape `grid.shape`: a mask as bytes, anything else as float32."""
    path, array = Path(path), np.asarray(array)
    if not path.name.endswith(_SUFFIXES):
        raise InputError(f"A NIfTI file's name must end in .nii.gz or .nii, unlike {path.name}.")
    if array.shape != grid.shape:
        raise InputError(f"The array has shape {array.shape}; the grid has {grid.shape}.")
    affine = _RAS_TO_LPS @ nib.affines.from_matvec(np.diag(grid.spacing_mm), grid.origin_mm)
    image = nib.Nifti1Image(array.astype(np.uint8 if array.dtype == bool else np.float32), affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm")
    with atomic_path(path) as scratch:
        image.to_filename(scratch)


def _list_files(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; a NIfTI patient is a folder with ct.nii.gz.")
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        suffix = next((end for end in _SUFFIXES if path.name.lower().endswith(end)), None)
        if suffix is None or path.name.startswith(".") or path.is_dir():
            continue
        name = unicodedata.normalize("NFC", path.name[: -len(suffix)])
        if name in files:
            raise InputError(f"Both {files[name].name} and {path.name} give {name!r}; keep one.")
        files[name] = path
    return files


def _is_shifted(ct: np.ndarray) -> bool:
    """Whether the values look like HU + 1000: none negative, and much tissue near 1000.

    A drawn phantom of water and bone has no negative value either, but it has few distinct ones.
    """
    if ct.min() < 0:
        return False
    tissue = ct[(ct > 850) & (ct < 1150)]
    return tissue.size > ct.size / 20 and np.unique(tissue).size > 20


def _read_mask(path: Path, grid: Grid) -> np.ndarray:
    values, own_grid = _read_volume(path)
    mask = values != 0
    inside = values[mask]
    if inside.size:
        low, high = inside.min(), inside.max()
        if 0 <= low < high <= 1.001:  # the fraction of each voxel that is inside
            mask = values >= 0.5
        elif not 0 < low == high:
            raise InputError(
                f"{path.name} is not a mask: besides 0 it holds values from {low:g} to {high:g}. "
                "Give each structure a file of its own, and keep other images out of the folder."
            )
    if own_grid.shape == grid.shape and all(
        np.allclose(own, other, rtol=0, atol=_SAME_PLACE_MM)
        for own, other in zip(own_grid.axes_mm, grid.axes_mm, strict=True)
    ):
        return mask
    return resample_mask(mask, own_grid, grid)


@contextmanager
def _open_image(path: Path) -> Iterator[nib.Nifti1Image]:
    """The image, compressed or not whatever its name says. Errors in the block name the file."""
    try:
        with path.open("rb") as file:
            compressed = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if compressed else path.open("rb") as stream:
            start = stream.read(348)
            stream.seek(0)
            if start[344:347] != b"n+1" and start[4:7] != b"n+2":
                raise InputError("It is not a NIfTI file.")
            kind = nib.Nifti2Image if start[4:7] == b"n+2" else nib.Nifti1Image
            yield kind.from_file_map(kind.make_file_map({"image": stream}), mmap=False)
            stream.read(_TRAILING_BYTES)  # gzip verifies its checksum only on reaching the end
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except (OSError, EOFError, ValueError, OverflowError, zlib.error, HeaderDataError) as error:
        raise InputError(f"{path.name} cannot be read as NIfTI: {error}") from error


def _read_volume(path: Path) -> tuple[np.ndarray, Grid]:
    """The file's values, turned to [x, y, z] in LPS, and their grid."""
    with _open_image(path) as image:
        shape = image.shape[:3]
        if len(shape) < 3 or any(count != 1 for count in image.shape[3:]):
            raise InputError(f"It has shape {image.shape}, and is not one 3D volume.")
        if image.get_data_dtype().kind not in "iuf":
            raise InputError("Its voxels are not real numbers.")
        grid, order, flipped = _geometry(_lps_affine(image), np.array(shape))
        values = np.asanyarray(image.dataobj).reshape(shape)
        if not np.isfinite([values.min(), values.max()]).all():
            raise InputError("It holds NaN or infinite values.")
    return np.flip(values.transpose(order), flipped), grid


def _lps_affine(image: nib.Nifti1Image) -> np.ndarray:
    header = image.header
    if not header["sform_code"] and not header["qform_code"]:
        raise InputError("It has no orientation (sform or qform), so left and right are unknown.")
    affine = _RAS_TO_LPS @ header.get_best_affine()
    affine[:3] *= _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    if not np.isfinite(affine).all() or np.linalg.det(affine) == 0:
        raise InputError("Its orientation matrix is singular or not finite.")
    return affine


def _geometry(affine: np.ndarray, shape: np.ndarray) -> tuple[Grid, list[int], tuple[int, ...]]:
    """The grid, the file's axis for each of x, y and z, and which of those run backwards."""
    matrix = affine[:3, :3]
    cosines = np.abs(matrix) / np.linalg.norm(matrix, axis=0)
    order = cosines.argmax(axis=1).tolist()
    steps, counts = matrix[[0, 1, 2], order], shape[order]
    skew = matrix.copy()
    skew[[0, 1, 2], order] = 0
    if len(set(order)) < 3 or (np.abs(skew) @ shape > _MAX_SKEW_VOXELS * np.abs(steps)).any():
        angle = np.degrees(np.arccos(min(cosines.max(axis=0).min(), 1)))
        raise InputError(
            f"It is oblique: its axes are up to {angle:.2g} degrees off the patient's. "
            "Resample it to an axis-aligned grid."
        )
    origin = affine[:3, 3] + np.minimum(steps * (counts - 1), 0)
    return Grid(counts, np.abs(steps), origin), order, tuple(np.flatnonzero(steps < 0).tolist())
