"""Patients: the voxel grid, structures and their algebra, voxel sampling and phantoms."""

from torchplan.anatomy.algebra import inner_ring, margin, ring
from torchplan.anatomy.grid import Grid
from torchplan.anatomy.patient import Patient
from torchplan.anatomy.phantoms import PHANTOMS, phantom, random_phantom
from torchplan.anatomy.sampling import border_zone, sample_voxels

__all__ = [
    "PHANTOMS",
    "Grid",
    "Patient",
    "border_zone",
    "inner_ring",
    "margin",
    "phantom",
    "random_phantom",
    "ring",
    "sample_voxels",
]
