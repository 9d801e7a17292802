"""The entries of `structures`: new structures made from others."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from torchplan.anatomy.algebra import inner_ring, margin, ring
from torchplan.anatomy.patient import Patient
from torchplan.config.values import Millimetres, Name, Section

Distance = Annotated[Millimetres, Field(ge=0, le=1000)]
Operands = Annotated[tuple[Name, ...], Field(min_length=1)]

_DISTANCES = {
    "ring": ("from_mm", "to_mm"),
    "inner_ring": ("from_mm", "to_mm"),
    "margin": ("mm",),
    "union": (),
    "intersect": (),
    "subtract": (),
}


class DerivedStructure(Section):
    ring: Name | None = None
    inner_ring: Name | None = None
    margin: Name | None = None
    union: Operands | None = None
    intersect: Operands | None = None
    subtract: Operands | None = None
    from_mm: Distance | None = None
    to_mm: Distance | None = None
    mm: Annotated[Millimetres, Field(ge=-1000, le=1000)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(getattr(self, name) is not None for name in _DISTANCES) != 1:
            raise ValueError(f"give exactly one of {', '.join(_DISTANCES)}")
        takes = _DISTANCES[self.operation]
        for key in ("from_mm", "to_mm", "mm"):
            if getattr(self, key) is not None and key not in takes:
                raise ValueError(f"{self.operation} takes no {key}")
        if takes and getattr(self, takes[-1]) is None:
            raise ValueError(f"{self.operation} needs {takes[-1]}")
        if self.to_mm is not None and self.to_mm <= (self.from_mm or 0):
            raise ValueError("to_mm must be larger than from_mm")
        if self.operation in ("intersect", "subtract") and len(self.operands) < 2:
            raise ValueError(f"{self.operation} needs at least two structures")
        return self

    @property
    def operation(self) -> str:
        return next(name for name in _DISTANCES if getattr(self, name) is not None)

    @property
    def operands(self) -> tuple[str, ...]:
        names = getattr(self, self.operation)
        return (names,) if isinstance(names, str) else names

    def mask(self, patient: Patient) -> np.ndarray:
        first, *rest = (patient.mask(name) for name in self.operands)
        if self.mm is not None:
            return margin(first, patient.grid, self.mm)
        if self.to_mm is not None:
            shell = ring if self.ring else inner_ring
            return shell(first, patient.grid, self.from_mm or 0.0, self.to_mm)
        if self.subtract:
            return first & ~np.any(rest, axis=0)
        return (np.any if self.union else np.all)([first, *rest], axis=0)
