"""Orthonormal Hermite polynomials of standard normal variables, and a sparse grid for them."""

import itertools
import math
from collections import defaultdict

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

HYPERBOLIC_Q = 0.86


def multi_indices(dimensions: int, order: int) -> np.ndarray:
    """The degrees of each basis vector, by rising total degree, [K, dimensions]."""
    kept = [
        degrees
        for degrees in itertools.product(range(order + 1), repeat=dimensions)
        if sum(d**HYPERBOLIC_Q for d in degrees) <= order**HYPERBOLIC_Q + 1e-9
    ]
    kept.sort(key=lambda degrees: (sum(degrees), [-d for d in degrees]))
    return np.array(kept, dtype=np.int64).reshape(len(kept), dimensions)


def basis(points: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The basis [n, K] with `degrees` [K, d] at `points` [n, d], in the points' dtype."""
    values = np.ones((len(degrees), len(points)), points.dtype)
    for x, degree in zip(np.ascontiguousarray(points.T), degrees.T, strict=True):
        table = [np.ones_like(x), x]
        for n in range(1, degree.max()):
            table.append((x * table[n] - math.sqrt(n) * table[n - 1]) / math.sqrt(n + 1))
        for k in np.flatnonzero(degree):
            values[k] *= table[degree[k]]
    return values.T


def sparse_grid(dimensions: int, level: int, extra: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """Smolyak points [S, dimensions], the origin first, and their weights [S].

    The Gauss-Hermite rules have 1, 3, 5, ... points. The finest, which only ever lies along an
    axis, has `extra` more: dose varies most along the axes, and points are cheap there.
    """
    sizes = [2 * step + 1 for step in range(level)]
    sizes[-1] += extra * (level > 1)
    rules = [list(zip(*hermegauss(size), strict=True)) for size in sizes]
    weights: dict[tuple[float, ...], float] = defaultdict(float)
    weights[(0.0,) * dimensions] = float(dimensions == 0)
    for steps in itertools.product(range(level), repeat=dimensions):
        below = level - 1 - sum(steps)
        if not 0 <= below < dimensions:
            continue
        factor = (-1) ** below * math.comb(dimensions - 1, below) / math.tau ** (dimensions / 2)
        for nodes in itertools.product(*(rules[step] for step in steps)):
            point = tuple(round(float(x), 12) + 0.0 for x, _ in nodes)
            weights[point] += factor * math.prod(w for _, w in nodes)
    weights = {p: w for p, w in weights.items() if abs(w) > 1e-14 or not any(p)}
    points = np.array(list(weights)).reshape(len(weights), dimensions)
    return points, np.array(list(weights.values()))
