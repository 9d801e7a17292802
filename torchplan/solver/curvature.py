"""The stiff part of the Hessian, for L-BFGS to start from.

Spots overlap, so smooth changes of the weights move the dose far more than rough ones, and L-BFGS
would spend its memory on them. The Hessian is nearly sum(d a a') over the rows a, with their
curvatures d. Each cluster of neighbouring rows is replaced by its mean, as in aggregation
multigrid. By Jensen's inequality that never overstates the sum.
"""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchplan.kernels.uploads import large_zeros
from torchplan.solver import constants as c
from torchplan.solver.merit import Merit
from torchplan.solver.working_set import WorkingSet
from torchplan.terms.reader import Coefs


def hessian_factor(working: WorkingSet, merit: Merit, weights: Tensor, step_gy: float) -> Tensor:
    """C [clusters, n_spots] at the working set's first `weights`. Curvature is taken over
    `step_gy`, so that limits which are about to bind count too."""
    bends = _bends(working, merit, step_gy)
    own = torch.cat([weights[:0], *(bend[:, 0] for bend in bends.values())]).relu().cpu().numpy()
    if not own.any() or not np.isfinite(own).all():
        return weights.new_zeros(0, len(weights))
    entries = sum(matrices[0][0].nnz for matrices in working.matrices.values())
    count = entries / c.ENTRIES_PER_CLUSTER / max(int(working.columns.sum()), 1)
    count = np.clip(count, c.FEWEST_CLUSTERS, c.MOST_CLUSTERS)
    labels = _clusters(np.concatenate([working.points_mm[source] for source in bends]), own, count)
    totals, sizes = np.bincount(labels, own), [len(bend) for bend in bends.values()]
    shares = weights.new_tensor((own > 0) / np.sqrt(totals[labels]))[:, None].split(sizes)
    groups = torch.from_numpy(labels).to(weights.device).split(sizes)
    factor = large_zeros((len(totals), len(weights)), weights)
    for (source, bend), share, group in zip(bends.items(), shares, groups, strict=True):
        for matrix, slope in working.matrices[source]:
            matrix.add_grouped_adjoint((bend * share * slope)[:, : matrix.n_coefs], group, factor)
    return factor


def _bends(working: WorkingSet, merit: Merit, step_gy: float) -> Coefs:
    """How each row's gradient [rows, k] changes with its own dose: a central difference, in which
    neighbouring rows move opposite ways."""
    steps = {source: torch.zeros_like(coefs) for source, coefs in working.start.items()}
    for step in steps.values():
        step[:, 0].fill_(step_gy)[::2].neg_()
    moved = ({s: working.start[s] + side * steps[s] for s in steps} for side in (1, -1))
    above, below = (working.slopes_by_coefs(merit, coefs) for coefs in moved)
    return {s: (above[s] - below[s]) / (2 * step[:, :1]) for s, step in steps.items()}


def _clusters(points_mm: np.ndarray, bends: np.ndarray, count: float) -> np.ndarray:
    """Labels [n] that cut a k-d tree's order of the points [n, 3] into about `count` parts, which
    are smaller where the `bends` [n] are higher."""
    bent, labels = np.flatnonzero(bends), np.zeros(len(bends), np.int64)
    order = bent[KDTree(points_mm[bent], leafsize=2).indices]  # a GPU's run calls no kernel
    mass = np.sqrt(bends[order], dtype=float)
    for _ in range(8):  # no row needs more than a cluster of its own
        mass = mass.clip(max=mass.sum() / count)
    places = (mass.cumsum() - mass / 2) * count // mass.sum()
    labels[order] = np.unique(places, return_inverse=True)[1]
    return labels
