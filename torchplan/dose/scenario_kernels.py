"""Many scenarios at once, vectorised across them: values on a pattern, and dose.

`view` [B, n, 4] comes from `BeamView.locate`. `shifts` [B, 4, S] has each scenario's shift along a
beam's x, y and travel, and its factor on depth. What depends only on point, layer and scenario is
worked out once, into `state` [8, S], and serves all of the layer's spots.
"""

import numba
import numpy as np

from torchplan.dose.layers import Layers
from torchplan.dose.profile import (
    ONE,
    PER_STEP,
    ZERO,
    F,
    air_variance,
    look_up,
    nearby,
    shape,
    spot_dose,
)

_CORE, _HALO, _CORE_SCALE, _HALO_SCALE, _X, _Y, _TRAVEL, _ZOOM2 = range(8)
_BLOCK = 16  # neighbouring points that one thread takes in turn
_kernel = numba.njit(cache=True, error_model="numpy", fastmath=True)


@numba.njit(inline="always")
def _enter_beam(
    state: np.ndarray, view: np.ndarray, shifts: np.ndarray, b: int, p: int, source: F
) -> None:
    x, y, travel = view[b, p, 0], view[b, p, 1], view[b, p, 2]
    for s in range(state.shape[1]):
        zoom = ONE + (travel + shifts[b, 2, s]) / source
        state[_X, s] = (x + shifts[b, 0, s]) / zoom
        state[_Y, s] = (y + shifts[b, 1, s]) / zoom
        state[_TRAVEL, s] = travel + shifts[b, 2, s]
        state[_ZOOM2, s] = zoom * zoom


@numba.njit(inline="always")
def _enter_layer(
    state: np.ndarray,
    table: np.ndarray,
    air: np.ndarray,
    shifts: np.ndarray,
    b: int,
    layer: int,
    index: F,
    end: F,
) -> None:
    for s in range(state.shape[1]):
        row = look_up(table, layer, min(index * shifts[b, 3, s], end))
        state[_CORE, s], state[_HALO, s], state[_CORE_SCALE, s], state[_HALO_SCALE, s] = row
    for s in range(state.shape[1]):
        variance = state[_CORE_SCALE, s] + air_variance(air, layer, state[_TRAVEL, s])
        row = shape(
            state[_CORE, s], state[_HALO, s], variance, state[_HALO_SCALE, s], state[_ZOOM2, s]
        )
        state[_CORE, s], state[_HALO, s], state[_CORE_SCALE, s], state[_HALO_SCALE, s] = row


@numba.njit(inline="always")
def _value(state: np.ndarray, s: int, x: F, y: F) -> F:
    dx, dy = state[_X, s] - x, state[_Y, s] - y
    heights = state[_CORE, s], state[_HALO, s]
    return spot_dose(
        dx * dx + dy * dy, heights[0], heights[1], state[_CORE_SCALE, s], state[_HALO_SCALE, s]
    )


@numba.njit(cache=True, parallel=True)
def pattern_values(
    layers: Layers,
    spot_layer: np.ndarray,
    spot_xy: np.ndarray,
    view: np.ndarray,
    shifts: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    out: np.ndarray,
    lanes: int,
) -> None:
    """Fill `out` [nnz, S]. `spot_layer` [n_spots] and `spot_xy` [n_spots, 2] are by column."""
    for lane in numba.prange(lanes):
        rows = (np.int64(lane), lanes)
        _pattern_lane(layers, spot_layer, spot_xy, view, shifts, indptr, indices, out, rows)


@_kernel
def _pattern_lane(
    layers: Layers,
    spot_layer: np.ndarray,
    spot_xy: np.ndarray,
    view: np.ndarray,
    shifts: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    out: np.ndarray,
    rows: tuple[int, int],
) -> None:
    beam, table, end, air = layers.beam, layers.table, layers.end, layers.air
    state = np.empty((8, shifts.shape[2]), np.float32)
    longest = 0
    for p in range(view.shape[1]):
        longest = max(longest, indptr[p + 1] - indptr[p])
    # A row's entries are chained by layer, so the order of the spots does not matter.
    head, following = np.empty(len(beam), np.int64), np.empty(longest, np.int64)
    for p in range(rows[0], view.shape[1], rows[1]):
        start = indptr[p]
        head[:] = -1
        for k in range(indptr[p + 1] - start - 1, -1, -1):
            layer = spot_layer[indices[start + k]]
            following[k], head[layer] = head[layer], k
        current = -1
        for layer in range(len(beam)):
            k, b = head[layer], beam[layer]
            if k < 0:
                continue
            if b != current:
                current = b
                _enter_beam(state, view, shifts, b, p, layers.source_mm)
            _enter_layer(state, table, air, shifts, b, layer, view[b, p, 3] * PER_STEP, end[layer])
            while k >= 0:
                entry = start + k
                x, y = spot_xy[indices[entry], 0], spot_xy[indices[entry], 1]
                for s in range(state.shape[1]):
                    out[entry, s] = _value(state, s, x, y)
                k = following[k]


@numba.njit(cache=True, parallel=True)
def weighted_doses(
    layers: Layers,
    weights: np.ndarray,
    view: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
    lanes: int,
) -> None:
    """Fill `out` [n, S]. `weights` are in the order of the sorted spots."""
    for lane in numba.prange(lanes):
        _dose_lane(layers, weights, view, shifts, out, np.int64(lane), lanes)


@_kernel
def _dose_lane(
    layers: Layers,
    weights: np.ndarray,
    view: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
    lane: int,
    lanes: int,
) -> None:
    beam, table, end, air, box, bands, xs, ys, _, source = layers
    n, scenarios = out.shape
    state, total = np.empty((8, scenarios), np.float32), np.empty(scenarios, np.float32)
    near = np.empty(len(xs) + 1, np.uint32)
    least_factor = shifts[0, 3].min()
    for block in range(lane * _BLOCK, n, lanes * _BLOCK):
        for p in range(block, min(block + _BLOCK, n)):
            total[:] = 0
            current = -1
            x = y = wander = ZERO
            for layer in range(len(beam)):
                b = beam[layer]
                index = view[b, p, 3] * PER_STEP
                if index * least_factor >= end[layer] or bands[layer, 0] == bands[layer, -1]:
                    continue
                if b != current:
                    current = b
                    _enter_beam(state, view, shifts, b, p, source)
                    x, y, wander = state[_X, 0], state[_Y, 0], ZERO
                    for s in range(scenarios):
                        wander = max(wander, (state[_X, s] - x) ** 2 + (state[_Y, s] - y) ** 2)
                    wander = np.sqrt(wander)
                _enter_layer(state, table, air, shifts, b, layer, index, end[layer])
                scale = state[_CORE_SCALE, 0]
                for s in range(scenarios):
                    scale = min(scale, min(state[_CORE_SCALE, s], state[_HALO_SCALE, s]))
                reach = wander + np.sqrt(ONE / scale)
                first, last = nearby(box, bands, layer, x, y, reach)
                count = np.uint64(0)
                for j in range(first, last):
                    dx, dy = xs[j] - x, ys[j] - y
                    near[count] = j
                    count += np.uint64(dx * dx + dy * dy < reach * reach)
                for k in range(count):
                    spot_x, spot_y, weight = xs[near[k]], ys[near[k]], weights[near[k]]
                    for s in range(scenarios):
                        total[s] += weight * _value(state, s, spot_x, spot_y)
            for s in range(scenarios):
                out[p, s] = total[s]
