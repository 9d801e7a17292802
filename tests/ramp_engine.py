"""A toy whose dose is linear in the errors, so that its percentiles have closed forms."""

import numpy as np
from scipy import sparse

from torchplan.anatomy import Grid, Patient
from torchplan.anatomy.dvh import Metric
from torchplan.evaluate import Goal, PlanDose
from torchplan.uncertainty import ErrorModel, Expansion, parse_at

GRID = Grid((12, 10, 8), (2, 2, 2), (-11, -9, -7))


class RampEngine:
    """Spot 0 gives 1 Gy everywhere, and spot 1 gives 20 Gy plus 1 Gy per mm of shifted x."""

    n_spots = 2

    def __init__(self):
        self.points_asked = 0

    def influence(self, points_mm, error):
        self.points_asked += len(points_mm)
        ramp = 20 + points_mm[:, 0] + error[0]
        return sparse.csr_array(np.stack([np.ones(len(ramp)), ramp], axis=1))

    def doses(self, points_mm, errors, weights):
        self.points_asked += len(points_mm) * len(errors)
        return weights[0] + weights[1] * (20 + points_mm[:, 0] + errors[:, :1])


def ramp_patient(organ="Organ"):
    """The CTV has x = 1, 3 and 5 mm; the organ has x = -5 and -3 mm."""
    x, y, z = np.meshgrid(*GRID.axes_mm, indexing="ij")
    core = (abs(y) < 4) & (abs(z) < 4)
    structures = {"CTV": core & (x > 0) & (x < 6), organ: core & (x > -6) & (x < -2)}
    return Patient(GRID, np.zeros(GRID.shape), structures)


def ramp_dose(weights=(40, 1), model=None, patient=None, samples=4096):
    """With the default weights, the dose is 60 Gy + x + the shift, whose SD is 1 mm."""
    expansion = Expansion(model or ErrorModel(setup_sd_mm=1), order=2, level=2)
    return PlanDose(patient or ramp_patient(), RampEngine(), expansion, weights, samples)


def goal(structure, metric, at, at_most=None, at_least=None):
    limit = at_least if at_most is None else at_most
    return Goal(structure, Metric.parse(metric), parse_at(at), limit, at_most is not None)
