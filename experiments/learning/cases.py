"""The small problem that the learning examples pose on a random head phantom."""

from collections.abc import Sequence

from torchplan import (
    Beam,
    Case,
    Expansion,
    PencilBeamEngine,
    Problem,
    SolverSettings,
    TermSpec,
    place_spots,
)
from torchplan.anatomy import random_phantom, ring
from torchplan.dose import SpotSettings

PRESCRIPTION_GY = 60.0
OBJECTIVES = (
    TermSpec("underdose", "CTV", 59, "P10", weight=1),
    TermSpec("overdose", "CTV", 63, "P90", weight=0.3),
    TermSpec("overdose", "Ring", 35, weight=0.01),
    TermSpec("overdose", "Brainstem", 15, weight=0.005),
    TermSpec("mean", "External", 0, weight=0.3),
)
CONSTRAINTS = (TermSpec("max", "Brainstem", 54, "P95"), TermSpec("max", "Chiasm", 54, "P95"))


def small_problem(
    seed: int,
    objectives: Sequence[TermSpec] = OBJECTIVES,
    constraints: Sequence[TermSpec] = CONSTRAINTS,
) -> Problem:
    """Two opposed beams with a few hundred spots, on a 4 mm grid, expanded to order 3."""
    patient = random_phantom(seed, spacing_mm=4)
    shell = ring(patient.mask("CTV"), patient.grid, 4, 12) & patient.body()
    patient = patient.with_structures({"Ring": shell})
    expansion = Expansion(order=3, level=3)
    settings = SpotSettings(spacing_mm=7, layer_spacing_mm=7, margin_mm=4)
    engine = PencilBeamEngine(patient, place_spots(patient, "CTV", [Beam(90), Beam(270)], settings))
    solver = SolverSettings(samples=2048)
    return Problem(
        Case(
            patient,
            "CTV",
            PRESCRIPTION_GY,
            engine,
            expansion,
            objectives,
            constraints,
            solver=solver,
        )
    )
