"""DICOM in and out: CT, RT Structure Set, RT Ion Plan and RT Dose."""

from torchplan.io.dicom.ion_plan import IonPlan
from torchplan.io.dicom.patient import read_dicom
from torchplan.io.dicom.read_plan import read_ion_plan

__all__ = ["IonPlan", "read_dicom", "read_ion_plan"]
