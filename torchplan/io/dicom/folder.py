"""Finding one CT series and its structure set among the files of a folder."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydicom import Dataset, uid

from torchplan.errors import InputError
from torchplan.io.dicom.elements import check_complete, open_dataset, reading, text

_MULTI_FRAME = (uid.EnhancedCTImageStorage, uid.LegacyConvertedEnhancedCTImageStorage)


@dataclass(frozen=True)
class File:
    """A DICOM file, read up to its pixel data."""

    path: Path
    header: Dataset


@dataclass(frozen=True)
class Selection:
    """The images of one CT series, in no order, and the structure set drawn on them."""

    images: list[File]
    structure_set: File


def select(folder: Path, series: str | None, structure_set: str | None) -> Selection:
    """Choose by the names given, then by the files' references; else list the choices."""
    images, sets, planned = _scan(folder)
    with reading(folder):
        if series is not None:
            images = _named_series(images, series)
        if structure_set is not None:
            sets = _named_sets(sets, str(structure_set), folder)
        pairs = _pairs(images, sets)
        if len({id(file) for _, file in pairs}) > 1:
            pairs = [p for p in pairs if _uid(p[1]) in planned] or pairs
        choices = list({id(file): file for _, file in pairs}.values())
        if len(choices) > 1:
            raise InputError(
                "there are several structure sets; choose one with `structure_set`:"
                + _listed([_describe_set(file) for file in choices])
            )
        if len(pairs) > 1:
            raise InputError(
                "several CT series fit the structure set; choose one with `series`:"
                + _listed([_describe_series(images[key]) for key, _ in pairs])
            )
    return Selection(images[pairs[0][0]], pairs[0][1])


def _frames_of(structure_set: Dataset) -> set[str]:
    """The frames of reference in which a structure set's ROIs are defined."""
    rois = structure_set.get("StructureSetROISequence") or []
    listed = structure_set.get("ReferencedFrameOfReferenceSequence") or []
    own = {text(roi, "ReferencedFrameOfReferenceUID") for roi in rois} - {""}
    return own or {text(item, "FrameOfReferenceUID") for item in (*listed, structure_set)} - {""}


def _paths(folder: Path) -> Iterator[Path]:
    seen = set()
    for root, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        paths = (Path(root, name) for name in sorted(names) if not name.startswith(".partial-"))
        yield from filter(Path.is_file, paths)


def _scan(folder: Path) -> tuple[dict[str, list[File]], list[File], set[str]]:
    """CT images by series, structure sets, and the UIDs of the sets that plans refer to."""
    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}: give the folder with the CT and the structure set")
    images: dict[str, list[File]] = {}
    sets: list[File] = []
    planned: set[str] = set()
    others: set[str] = set()
    seen: set[tuple[str, ...]] = set()
    for path in _paths(folder):
        with reading(path):
            header = open_dataset(path)
            if header is None:
                continue
            kind = text(header, "SOPClassUID") or text(header.file_meta, "MediaStorageSOPClassUID")
            if kind in (uid.CTImageStorage, uid.RTStructureSetStorage):
                check_complete(header)
                if not text(header, "SeriesInstanceUID"):
                    raise InputError("SeriesInstanceUID is missing: the file may be cut short")
            # Some anonymisers give every file one UID, so a copy must match in more than that.
            keys = ("SOPInstanceUID", "SeriesInstanceUID", "ImagePositionPatient")
            identity = tuple(text(header, key) for key in (*keys, "StructureSetLabel"))
            if identity in seen:
                continue
            seen.add(identity)
            if kind == uid.CTImageStorage and "LOCALIZER" not in text(header, "ImageType"):
                images.setdefault(identity[1], []).append(File(path, header))
            elif kind == uid.RTStructureSetStorage:
                sets.append(File(path, header))
            elif kind in (uid.RTPlanStorage, uid.RTIonPlanStorage):
                references = header.get("ReferencedStructureSetSequence") or []
                planned |= {text(item, "ReferencedSOPInstanceUID") for item in references}
            elif kind in _MULTI_FRAME:
                others.add("multi-frame CT, which must be exported as one file per slice")
            else:
                others.add(text(header, "Modality") or "other DICOM")
    if not images:
        found = f" (found: {'; '.join(sorted(others))})" if others else ""
        raise InputError(f"{folder} holds no DICOM CT slices{found}")
    if not sets:
        raise InputError(f"{folder} holds a CT but no RT Structure Set (RTSTRUCT)")
    return images, sets, planned


def _pairs(images: dict[str, list[File]], sets: list[File]) -> list[tuple[str, File]]:
    """Series and structure sets in one frame of reference; by preference, linked by UID too."""
    frames = {key: text(files[0].header, "FrameOfReferenceUID") for key, files in images.items()}
    pairs = [
        (key, file)
        for file in sets
        for key in images
        if frames[key] in _frames_of(file.header)
        or (not _frames_of(file.header) and key in _series_of(file.header))
    ]
    if not pairs:
        raise InputError(
            "the structure set and the CT are not in the same frame of reference:"
            + _listed(
                [f"{_describe_set(f)} is in {', '.join(_frames_of(f.header)) or '?'}" for f in sets]
                + [f"{_describe_series(images[key])} is in {frames[key] or '?'}" for key in images]
            )
        )
    return [(key, file) for key, file in pairs if key in _series_of(file.header)] or pairs


def _series_of(structure_set: Dataset) -> set[str]:
    return {
        text(series, "SeriesInstanceUID")
        for frame in structure_set.get("ReferencedFrameOfReferenceSequence") or []
        for study in frame.get("RTReferencedStudySequence") or []
        for series in study.get("RTReferencedSeriesSequence") or []
    }


def _named_series(images: dict[str, list[File]], name: str) -> dict[str, list[File]]:
    keywords = ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription")
    named = {key: files for key, files in images.items() if _is_named(files[0], keywords, name)}
    if not named:
        choices = _listed([_describe_series(files) for files in images.values()])
        raise InputError(f"no CT series is called {name!r}; there are:{choices}")
    return named


def _named_sets(sets: list[File], name: str, folder: Path) -> list[File]:
    keywords = ("SOPInstanceUID", "StructureSetLabel")
    named = [
        file
        for file in sets
        if _is_named(file, keywords, name) or file.path == folder / name or file.path.name == name
    ]
    if not named:
        choices = _listed([_describe_set(file) for file in sets])
        raise InputError(f"no structure set is called {name!r}; there are:{choices}")
    return named


def _is_named(file: File, keywords: tuple[str, ...], name: str) -> bool:
    return name.strip().casefold() in {text(file.header, key).casefold() for key in keywords}


def _uid(file: File) -> str:
    return text(file.header, "SOPInstanceUID")


def _describe_series(files: list[File]) -> str:
    header = files[0].header
    return (
        f"series {text(header, 'SeriesNumber')} {text(header, 'SeriesDescription')!r} "
        f"({len(files)} slices, UID {text(header, 'SeriesInstanceUID')})"
    )


def _describe_set(file: File) -> str:
    rois = len(file.header.get("StructureSetROISequence") or [])
    label = text(file.header, "StructureSetLabel")
    return f"structure set {label!r} ({rois} ROIs, UID {_uid(file)})"


def _listed(lines: list[str]) -> str:
    return "".join(f"\n  {line}" for line in lines)
