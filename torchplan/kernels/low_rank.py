"""A rough product of dose coefficients with samples of their basis, and a bound on its error.

The voxels of a structure respond to the errors in few ways. In the principal directions of their
coefficients, a quarter of the terms give nearly all of the product, and Cauchy and Schwarz's
inequality bounds the rest.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

# These set the speed alone.
_LEFT_OUT = 0.03  # of the coefficients' root mean square, without coefficient 0
_PROBED = 512  # rows that show the principal directions
_LEAST_PRODUCTS = 400  # times K²: with fewer, the directions cost more than they save
_ROUNDING = 1e-6  # of a squared norm


class Side(NamedTuple):
    """The vectors `whole` [n, K] of one side of a product. Two sides' products are those of their
    `leading` parts [n, r], give or take the product of their `rest` [n]."""

    whole: ndarray
    leading: ndarray
    rest: ndarray

    @classmethod
    def exact(cls, whole: ndarray) -> "Side":
        return cls(whole, whole, np.zeros(len(whole), whole.dtype))

    def take(self, rows: ndarray) -> "Side":
        return Side(*(own[rows] for own in self))


class LowRank:
    """The principal directions of `coefs` [n, K], for the samples `basis` [S, K]."""

    def __init__(self, coefs: ndarray, basis: ndarray) -> None:
        self._axes: ndarray | None = None
        if len(coefs) * len(basis) < _LEAST_PRODUCTS * (size := coefs.shape[1]) ** 2 or size < 3:
            return
        scale = np.sqrt(np.square(basis[:_PROBED, 1:]).mean(axis=0)) + 1e-12
        probed = coefs[:: len(coefs) // _PROBED + 1, 1:].astype(float) * scale
        energies, axes = np.linalg.eigh(probed.T @ probed)
        dropped = np.count_nonzero(energies.cumsum()[:-1] <= _LEFT_OUT**2 * energies.sum())
        if 2 * dropped > size:
            self._scale, self._axes = scale, axes[:, dropped:].astype(coefs.dtype)

    def of_coefs(self, coefs: ndarray) -> Side:
        return self._side(coefs, 1)

    def of_basis(self, basis: ndarray) -> Side:
        return self._side(basis, -1)

    def _side(self, whole: ndarray, power: int) -> Side:
        if self._axes is None:
            return Side.exact(whole)
        varying = whole[:, 1:] * self._scale**power
        along, squares = varying @ self._axes, np.einsum("nk,nk->n", varying, varying)
        rest = (1 + _ROUNDING) * squares - np.einsum("nk,nk->n", along, along)
        return Side(whole, np.hstack([whole[:, :1], along]), np.sqrt(rest.clip(0)))
