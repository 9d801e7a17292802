"""The spots of an RT Ion Plan. Whatever the built-in engine cannot model is refused."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid

from torchplan.anatomy.patient import Patient
from torchplan.dose.beams import Beam, Spots
from torchplan.errors import InputError
from torchplan.io.dicom.elements import check_complete, number, numbers, open_dataset, reading, text
from torchplan.io.dicom.ion_plan import IonPlan

_ACCESSORIES = {
    "NumberOfBlocks": "an aperture",
    "NumberOfBoli": "a bolus",
    "NumberOfCompensators": "a compensator",
    "NumberOfRangeModulators": "a range modulator",
    "NumberOfWedges": "a wedge",
}
_TILTS = ("TableTopPitchAngle", "TableTopRollAngle", "TableTopEccentricAngle", "GantryPitchAngle")
_CARRIED = ("GantryAngle", "PatientSupportAngle", "IsocenterPosition", "NominalBeamEnergy", *_TILTS)

_Layer = tuple[Beam, float, np.ndarray, np.ndarray]
"""A beam, an energy, positions [n, 2], and shares [n] of the beam's meterset."""


def read_ion_plan(
    path: str | Path,
    patient: Patient | None = None,
    range_shifters_mm: Mapping[str, float] | None = None,
) -> IonPlan:
    """Read a spot-scanning proton plan, and check that it fits `patient` if one is given.

    `range_shifters_mm` gives water-equivalent thicknesses by range shifter ID, in place of the
    file's. Setup beams and spots without weight are left out.
    """
    plan = _open(Path(path))
    with reading(path):
        return _read(plan, patient, range_shifters_mm or {})


def read_fractions(path: Path) -> int:
    """The number of fractions in an RT Ion Plan."""
    plan = _open(path)
    with reading(path):
        return _course(plan)[1]


def _open(path: Path) -> Dataset:
    if not path.is_file():
        raise InputError(f"{path} is not a file; give the RT Ion Plan's file")
    with reading(path):
        plan = open_dataset(path)
        if plan is None or text(plan, "SOPClassUID") != uid.RTIonPlanStorage:
            found = "not DICOM" if plan is None else uid.UID(text(plan, "SOPClassUID")).name
            raise InputError(f"this is not an RT Ion Plan (it is {found})")
        check_complete(plan)
    return plan


def _read(plan: Dataset, patient: Patient | None, shifters_mm: Mapping[str, float]) -> IonPlan:
    metersets, fractions = _course(plan)
    items = {int(number(item, "BeamNumber")): item for item in plan.get("IonBeamSequence") or []}
    if absent := sorted(metersets.keys() - items.keys()):
        raise InputError(f"beam {absent[0]} is in a fraction group but not in the plan")
    ids = {name for item in items.values() for name in _shifter_ids(item).values()}
    if unknown := sorted(shifters_mm.keys() - ids):
        raise InputError(f"no range shifter is called {unknown[0]!r}; there are {sorted(ids)}")
    beams: dict[Beam, int] = {}
    rows, units = [], set()
    for key, meterset in metersets.items():
        item = items[key]
        if meterset == 0 or text(item, "TreatmentDeliveryType") not in ("", "TREATMENT"):
            continue
        try:
            if np.isnan(meterset) or meterset < 0:
                raise InputError("its BeamMeterset is missing or negative")
            _check_beam(item)
            if patient is not None:
                _check_patient(plan, item, patient)
            for beam, energy, positions, shares in _layers(item, shifters_mm):
                layer = np.tile([beams.setdefault(beam, len(beams)), energy], (len(shares), 1))
                rows.append(np.column_stack([layer, positions, meterset * shares])[shares > 0])
        except InputError as error:
            raise InputError(f"beam {key}: {error}") from None
        units.add(text(item, "PrimaryDosimeterUnit"))
    if not rows:
        raise InputError("the plan has no treatment beam with spots")
    if units not in ({"MU"}, {"NP"}):
        raise InputError(f"the metersets must be all in MU or all in NP, not in {sorted(units)}")
    *columns, amounts = np.concatenate(rows).T
    return IonPlan(Spots(tuple(beams), *columns), amounts, units.pop(), fractions)


def _course(plan: Dataset) -> tuple[dict[int, float], int]:
    """Each beam's meterset summed over all fractions, and the number of those."""
    metersets: dict[int, float] = {}
    total = 0
    for group in plan.get("FractionGroupSequence") or []:
        fractions = int(number(group, "NumberOfFractionsPlanned"))
        total += fractions
        for item in group.get("ReferencedBeamSequence") or []:
            key = int(number(item, "ReferencedBeamNumber"))
            meterset = fractions * number(item, "BeamMeterset", np.nan)
            metersets[key] = metersets.get(key, 0) + meterset
    return metersets, total


def _check_beam(item: Dataset) -> None:
    if (particle := text(item, "RadiationType")) != "PROTON":
        raise InputError(f"its radiation type is {particle!r}, not PROTON")
    mode, kind = text(item, "ScanMode"), text(item, "ModulatedScanModeType")
    if not mode.startswith("MODULATED") or kind not in ("", "STATIONARY", "LEAPING"):
        raise InputError(f"it is not spot scanning (scan mode {f'{mode} {kind}'.strip()})")
    if text(item, "PatientSupportType") == "CHAIR":
        raise InputError("it treats a seated patient, which is not modelled")
    for keyword, accessory in _ACCESSORIES.items():
        if number(item, keyword, 0):
            raise InputError(f"it uses {accessory}, which is not modelled")
    for device in item.get("IonBeamLimitingDeviceSequence") or []:
        if text(device, "RTBeamLimitingDeviceType").startswith("MLC"):
            raise InputError("it uses a multileaf collimator, which is not modelled")


def _check_patient(plan: Dataset, item: Dataset, patient: Patient) -> None:
    frames = text(plan, "FrameOfReferenceUID"), patient.source.get("frame_of_reference_uid")
    if all(frames) and frames[0] != frames[1]:
        raise InputError(f"its frame of reference is {frames[0]}, but the CT's is {frames[1]}")
    key = number(item, "ReferencedPatientSetupNumber", -1)
    for setup in plan.get("PatientSetupSequence") or []:
        position = text(setup, "PatientPosition") or patient.position
        if key in (-1, number(setup, "PatientSetupNumber")) and position != patient.position:
            raise InputError(f"its patient position is {position}, but the CT's {patient.position}")


def _layers(item: Dataset, shifters_mm: Mapping[str, float]) -> Iterator[_Layer]:
    points = item.get("IonControlPointSequence") or []
    if len(points) < 2 or len(points) != number(item, "NumberOfControlPoints", len(points)):
        raise InputError("control points are missing")
    total = number(item, "FinalCumulativeMetersetWeight")
    marks = [number(point, "CumulativeMetersetWeight") for point in points]
    if total <= 0 or abs(marks[-1] - marks[0] - total) > 1e-3 * total:
        raise InputError("its control points do not add up to FinalCumulativeMetersetWeight")
    states = list(_states(item, shifters_mm))
    for index, (start, end) in enumerate(pairwise(marks)):
        if start == end:
            continue
        if states[index] != states[index + 1]:
            raise InputError(f"the beam moves or changes energy while on (control point {index})")
        weights = numbers(points[index], "ScanSpotMetersetWeights")
        positions = numbers(points[index], "ScanSpotPositionMap", 2 * len(weights))
        if weights.min() < 0 or abs(weights.sum() - (end - start)) > 1e-3 * total:
            raise InputError(
                f"the spot weights of control point {index} are negative, or do not add up to "
                "its step in CumulativeMetersetWeight"
            )
        yield (*states[index], positions.reshape(-1, 2), weights / total)


def _states(item: Dataset, shifters_mm: Mapping[str, float]) -> Iterator[tuple[Beam, float]]:
    """The beam and energy at each control point, which need state only what has changed."""
    state, shifters = Dataset(), dict[int, Dataset]()
    ids = _shifter_ids(item)
    for point in item.IonControlPointSequence:
        for keyword in _CARRIED:
            if text(point, keyword):
                state[keyword] = point[keyword]
        for keyword in _TILTS:
            if abs((number(state, keyword, 0) + 180) % 360 - 180) > 0.05:
                raise InputError(f"its {keyword} is not zero, which is not modelled")
        for setting in point.get("RangeShifterSettingsSequence") or []:
            key = int(number(setting, "ReferencedRangeShifterNumber"))
            shifters.setdefault(key, Dataset()).update(setting)
        if unset := ids.keys() - shifters.keys():
            raise InputError(f"it does not say whether range shifter {ids[unset.pop()]!r} is in")
        slabs = np.array([_slab(s, ids.get(k, ""), shifters_mm) for k, s in shifters.items()])
        thickness_mm, distance_mm = 0.0, Beam.range_shifter_distance_mm
        if len(slabs) and slabs[:, 0].any():
            thickness_mm = slabs[:, 0].sum()
            distance_mm = float(np.average(slabs[:, 1], weights=slabs[:, 0]))
        x, y, z = numbers(state, "IsocenterPosition", 3)
        gantry, couch = number(state, "GantryAngle"), number(state, "PatientSupportAngle")
        beam = Beam(gantry, couch, thickness_mm, (x, y, z), distance_mm)
        yield beam, number(state, "NominalBeamEnergy")


def _shifter_ids(item: Dataset) -> dict[int, str]:
    shifters = item.get("RangeShifterSequence") or []
    return {int(number(s, "RangeShifterNumber")): text(s, "RangeShifterID") for s in shifters}


def _slab(setting: Dataset, name: str, shifters_mm: Mapping[str, float]) -> tuple[float, float]:
    """A range shifter's water-equivalent thickness, and its distance from the isocentre."""
    distance_mm = number(setting, "IsocenterToRangeShifterDistance", Beam.range_shifter_distance_mm)
    state = text(setting, "RangeShifterSetting").upper()
    if state == "OUT" or (state and not state.strip("0.")):
        return 0.0, distance_mm
    thickness_mm = shifters_mm.get(name, number(setting, "RangeShifterWaterEquivalentThickness", 0))
    if not thickness_mm > 0:
        raise InputError(
            f"range shifter {name!r} has no water-equivalent thickness: give it in "
            "`range_shifters_mm`"
        )
    return thickness_mm, distance_mm
