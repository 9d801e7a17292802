"""A planning problem small enough for finite differences: Gaussian spots beside an organ."""

import numpy as np
from scipy import sparse

from torchplan import Case, Expansion, Grid, Patient, Problem, SolverSettings, TermSpec

GRID = Grid((10, 8, 3), (3, 3, 3), (-13.5, -10.5, -3))
OBJECTIVES = (
    TermSpec("underdose", "CTV", 59, "P10", weight=1),
    TermSpec("overdose", "CTV", 62, "P90", weight=0.5),
    TermSpec("mean", "External", 5, weight=0.2),
)
CONSTRAINTS = (TermSpec("max", "Organ", 40, "P95"),)


class BlobEngine:
    """30 round spots on a plane, which move with the setup error and the range error."""

    centres = np.array([(x, y, 0) for x in np.arange(-11, 10, 4) for y in np.arange(-7.7, 9, 4)])
    n_spots = len(centres)

    def influence(self, points_mm, error):
        offsets = points_mm[:, None] + error[:3] + [0, 60 * error[3], 0] - self.centres
        return sparse.csr_array(np.exp(-0.5 * ((offsets / [3.5, 3.5, 14]) ** 2).sum(-1)))


def toy_patient():
    x, y, z = np.meshgrid(*GRID.axes_mm, indexing="ij")
    structures = {
        "External": np.ones(GRID.shape, bool),
        "CTV": (x > -8) & (x < 3) & (abs(y) < 5) & (z >= 0),
        "Organ": (x > 3) & (x < 9) & (y > -3) & (y < 8) & (z >= 0),
    }
    return Patient(GRID, np.zeros(GRID.shape), structures)


def toy_problem(objectives=OBJECTIVES, constraints=CONSTRAINTS, **changes):
    """`changes` are further fields of the case."""
    fields = {
        "engine": BlobEngine(),
        "expansion": Expansion(order=3, level=3),
        "solver": SolverSettings(samples=2048),
        "threshold": 0,
    }
    terms = {"objectives": objectives, "constraints": constraints}
    return Problem(Case(toy_patient(), "CTV", 60, **terms, **fields | changes))
