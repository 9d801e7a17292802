"""The dose formula of one layer at one point, shared by all kernels.

Core and halo are polynomials in s = 1 - (r / R)^2 that reach zero at R with two continuous
derivatives and integrate to one, so a spot has no step at its edge and loses no energy there. The
core has a Gaussian's variance and lies within 1.2% of the Gaussian's peak value everywhere.
"""

import numba
import numpy as np

from torchplan.dose.layers import BANDS, CORE_SUPPORT, DEPTH_STEP_MM, HALO_SUPPORT, Layers

F = np.float32
ZERO, ONE = F(0), F(1)
PER_STEP = F(1 / DEPTH_STEP_MM)
_C0, _C1, _C2, _C3 = F(5.37015), F(-8.570674), F(-0.141758), F(9.766567)
_CORE_SUPPORT, _HALO_SUPPORT = F(CORE_SUPPORT), F(HALO_SUPPORT)
_CORE_NORM, _HALO_NORM = F(1 / np.pi), F(4 / np.pi)
_LEAST_AIR = F(0.25)  # of the variance at the isocentre: bounds a fitted quadratic far from it
_LAST_BAND = F(BANDS - 1)

# What decides a matrix's pattern must round alike wherever it is inlined; the rest need not.
inlined = numba.njit(forceinline=True, error_model="numpy", fastmath=False)
inlined_fast = numba.njit(forceinline=True, error_model="numpy", fastmath=True)


@inlined
def air_variance(air: tuple[F, F, F], travel: F) -> F:
    return max(air[0] + travel * (air[1] + travel * air[2]), _LEAST_AIR * air[0])


@inlined
def look_up(table: np.ndarray, layer: int, index: F) -> tuple[F, F, F, F]:
    """A layer's table at a fractional index, which the caller keeps within [0, end]."""
    i = np.uint32(index)
    j = i + np.uint32(1)
    b = index - F(i)
    a = ONE - b
    row = np.uint32(layer)
    return (
        a * table[row, i, 0] + b * table[row, j, 0],
        a * table[row, i, 1] + b * table[row, j, 1],
        a * table[row, i, 2] + b * table[row, j, 2],
        a * table[row, i, 3] + b * table[row, j, 3],
    )


@inlined
def shape(core_dose: F, halo_dose: F, variance: F, added: F, zoom2: F) -> tuple[F, F, F, F]:
    """Heights of core and halo, and their 1 / R^2 for distances in the isocentre plane."""
    core = ONE / (_CORE_SUPPORT * variance)
    halo = ONE / (_HALO_SUPPORT * variance + added)
    return core_dose * _CORE_NORM * core, halo_dose * _HALO_NORM * halo, core * zoom2, halo * zoom2


@inlined_fast
def spot_dose(r2: F, core_height: F, halo_height: F, core_scale: F, halo_scale: F) -> F:
    s = max(ONE - r2 * core_scale, ZERO)
    h = max(ONE - r2 * halo_scale, ZERO)
    core = (core_height * s) * (s * s) * (_C0 + s * (_C1 + s * (_C2 + s * _C3)))
    return core + (halo_height * h) * (h * h)


@inlined
def beside(box: np.ndarray, layer: int, x: F, y: F, reach: F) -> bool:
    """Whether (x, y) is more than `reach` outside the box around the layer's spots."""
    across = max(box[layer, 0] - x, x - box[layer, 1])
    along = max(box[layer, 2] - y, y - box[layer, 3])
    return max(across, along) > reach


@inlined
def nearby(
    box: np.ndarray, bands: np.ndarray, layer: int, x: F, y: F, reach: F
) -> tuple[np.uint32, np.uint32]:
    """A run of sorted spots that holds all of the layer's within `reach` of (x, y)."""
    low, high = y - reach - box[layer, 2], y + reach - box[layer, 2]
    if beside(box, layer, x, y, reach):
        return np.uint32(0), np.uint32(0)
    first = np.uint32(min(max(low * box[layer, 4], ZERO), _LAST_BAND))
    last = np.uint32(min(max(high * box[layer, 4], ZERO), _LAST_BAND))
    return np.uint32(bands[layer, first]), np.uint32(bands[layer, last + 1])


def reach_mm(layers: Layers, low_mm: float, high_mm: float) -> np.ndarray:
    """A bound [L] on each layer's reach in the isocentre plane, for travel from low to high."""
    travel = np.array([low_mm, high_mm])
    c0, c1, c2 = layers.air.T[..., None]
    air = (c0 + np.maximum(c1 * travel + np.maximum(c2, 0) * travel**2, 0)).max(axis=1)
    variance = air + layers.table[:, :, 2].max(axis=1)
    halo = HALO_SUPPORT * variance + layers.table[:, :, 3].max(axis=1)
    zoom = 1 + low_mm / layers.source_mm
    return np.sqrt(np.maximum(CORE_SUPPORT * variance, halo)) / zoom
