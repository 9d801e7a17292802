"""DICOM in and out: CT, RT Structure Set, RT Ion Plan and RT Dose."""

from torchplan.io.dicom.patient import read_dicom

__all__ = ["read_dicom"]
