"""The config's sections on the patient, the beams, the errors and the engine."""

import re
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    TypeAdapter,
    field_validator,
    model_validator,
)

from torchplan.config.values import (
    Count,
    Degrees,
    Gray,
    Location,
    Millimetres,
    Name,
    Number,
    Percent,
    Section,
)
from torchplan.dose import SpotSettings
from torchplan.evaluate.limits import MAX_SAMPLES, MIN_SAMPLES

SetupSd = Annotated[Millimetres, Field(ge=0, le=20)]
Positive = Annotated[Number, Field(gt=0)]
Spacing = Annotated[Millimetres, Field(ge=0.25, le=20)]


def _one_or_three(value: Any) -> Any:
    if isinstance(value, list | tuple):
        if len(value) != 3:
            hint = "; a decimal comma must be a point" if len(value) in (2, 6) else ""
            raise ValueError(f"expected one number, or three for x, y and z{hint}")
        return value
    return (value,) * 3


def _shortest(value: tuple[float, float, float]) -> float | list[float]:
    return value[0] if len(set(value)) == 1 else list(value)


def _given(section: Section, *keys: str) -> list[str]:
    return [key for key in keys if getattr(section, key) is not None]


SetupSds = Annotated[
    tuple[SetupSd, SetupSd, SetupSd], BeforeValidator(_one_or_three), PlainSerializer(_shortest)
]


class PatientSection(Section):
    dicom: Location | None = None
    nifti: Location | None = None
    matrad: Location | None = None
    phantom: Name | None = None
    series: Name | None = None
    structure_set: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(_given(self, "dicom", "nifti", "matrad", "phantom")) != 1:
            raise ValueError("give exactly one of dicom, nifti, matrad and phantom")
        if self.dicom is None and (keys := _given(self, "series", "structure_set")):
            raise ValueError(f"{keys[0]} chooses among DICOM files, so it needs dicom")
        return self


class Prescription(Section):
    target: Name
    dose_gy: Annotated[Gray, Field(gt=0)]
    fractions: Annotated[Count, Field(ge=1, le=200)] | None = None


class BeamEntry(Section):
    gantry: Annotated[Degrees, Field(ge=-360, le=360)]
    couch: Annotated[Degrees, Field(ge=-360, le=360)] = 0
    range_shifter_mm: Annotated[Millimetres, Field(ge=0, le=150)] = 0
    isocenter_mm: tuple[Millimetres, Millimetres, Millimetres] | None = None


class SpotSection(SpotSettings):
    min_weight: Annotated[Number, Field(ge=0)] = 0


class GridSection(Section):
    spacing_mm: Spacing | None = None


class UncertaintySection(Section):
    setup_sd_mm: SetupSds = (1.2, 1.2, 1.2)
    range_mean_percent: Annotated[Percent, Field(ge=-20, le=20)] = 1.2
    range_sd_percent: Annotated[Percent, Field(ge=0, le=10)] = 1.0
    random_setup_sd_mm: SetupSds = (0.0, 0.0, 0.0)


class RobustSection(Section):
    setup_mm: Annotated[Millimetres, Field(ge=0, le=50)] = 3
    range_percent: Annotated[Percent, Field(ge=0, le=20)] = 3


class EvaluationSection(Section):
    samples: Annotated[Count, Field(ge=MIN_SAMPLES, le=MAX_SAMPLES)] = 100_000
    seed: Annotated[Count, Field(lt=2**32)] = 1000

    @field_validator("seed")
    @classmethod
    def _fresh(cls, seed: int) -> int:
        if seed < 1000:
            raise ValueError("give 1000 or more: lower seeds draw the optimiser's own samples")
        return seed


class EngineSection(Section):
    python: Name | None = None
    folder: Location | None = None
    matrices: Location | None = None
    machine: Location | None = None
    hu_table: Location | None = None
    halo_reach_mm: Annotated[Millimetres, Field(ge=0, le=300)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        outside = _given(self, "python", "matrices")
        if len(outside) > 1:
            raise ValueError("give either python or matrices")
        if outside and (keys := _given(self, "machine", "hu_table", "halo_reach_mm")):
            raise ValueError(f"{keys[0]} sets up the built-in engine, which {outside[0]} replaces")
        if self.folder and not self.python:
            raise ValueError("folder says where the module is, so it needs python")
        if self.python and not re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", self.python):
            raise ValueError(f'write python as "module:callable", not {self.python!r}')
        return self

    @property
    def built_in(self) -> bool:
        return self.python is None and self.matrices is None


def _number_or_table(value: Any) -> Any:
    """Choose the form first, so that a fault is not reported once for each."""
    form: Any = dict[Positive, Positive] if isinstance(value, dict) else Positive
    return TypeAdapter(form).validate_python(value)


class PlanSection(Section):
    dicom: Location
    protons_per_mu: Annotated[
        float | dict[float, float] | None, BeforeValidator(_number_or_table)
    ] = None
    range_shifters_mm: dict[Name, Annotated[Millimetres, Field(ge=0, le=150)]] | None = None
