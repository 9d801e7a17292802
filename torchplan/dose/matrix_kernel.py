"""The sparse matrix of one scenario, vectorised across the spots of a layer."""

from functools import partial

import numba
import numpy as np
from scipy import sparse

from torchplan.dose.layers import Layers
from torchplan.dose.parallel import for_rows
from torchplan.dose.profile import (
    ONE,
    PER_STEP,
    ZERO,
    air_variance,
    inlined,
    look_up,
    nearby,
    shape,
    spot_dose,
)
from torchplan.errors import InputError


def scenario_matrix(layers: Layers, view: np.ndarray, shift: np.ndarray) -> sparse.csr_array:
    """`view` [B, n, 4] from `BeamView.locate`; `shift` [B, 4]: x, y, travel and depth factor."""
    n, counts = view.shape[1], np.zeros(view.shape[1] + 1, np.int64)
    columns, values = np.empty(0, np.int32), np.empty(0, np.float32)
    for_rows(partial(_rows, layers, view, shift, False, counts, columns, values), n, least=256)
    starts = np.cumsum(counts)
    if starts[-1] >= 2**31:
        raise InputError(f"The matrix would have {starts[-1]:,} entries; ask for fewer points.")
    columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    for_rows(partial(_rows, layers, view, shift, True, starts, columns, values), n, least=64)
    return sparse.csr_array((values, columns, starts.astype(np.int32)), shape=(n, len(layers.x)))


# No fastmath here: the counting pass and the filling pass must round alike.
@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=False)
def _rows(
    layers: Layers,
    view: np.ndarray,
    shift: np.ndarray,
    fill: bool,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    first_row: int,
    stop_row: int,
) -> None:
    """Count each row's entries into `starts[row + 1]`, or write them from `starts[row]` on."""
    beam, table, end, air, box, bands, xs, ys, column, source = layers
    n_spots = len(xs)
    in_order = True
    for j in range(n_spots):
        in_order &= column[j] == j
    squares, found = np.empty(n_spots + 1, np.float32), np.empty(n_spots + 1, np.int32)
    row_values, dense = np.empty(n_spots, np.float32), np.empty(n_spots, np.float32)
    for j in range(n_spots):
        dense[j] = -1
    for p in range(first_row, stop_row):
        if fill and starts[p] == starts[p + 1]:
            continue
        count = np.uint64(0)
        current = -1
        x = y = travel = index = zoom = ONE
        for layer in range(len(beam)):
            b = beam[layer]
            if b != current:
                current = b
                travel = view[b, p, 2] + shift[b, 2]
                zoom = ONE + travel / source
                x = (view[b, p, 0] + shift[b, 0]) / zoom
                y = (view[b, p, 1] + shift[b, 1]) / zoom
                index = view[b, p, 3] * shift[b, 3] * PER_STEP
            if index >= end[layer]:
                continue
            core, halo, variance, added = look_up(table, layer, index)
            variance += air_variance((air[layer, 0], air[layer, 1], air[layer, 2]), travel)
            a1, a2, k1, k2 = shape(core, halo, variance, added, zoom * zoom)
            reach2 = ONE / (min(k1, k2) if halo > ZERO else k1)
            first, last = nearby(box, bands, layer, x, y, np.sqrt(reach2))
            if not fill:
                inside = np.int32(0)
                for j in range(first, last):
                    dx, dy = xs[j] - x, ys[j] - y
                    inside = np.int32(inside + (dx * dx + dy * dy < reach2))
                count += np.uint64(inside)
                continue
            before = count
            for j in range(first, last):
                dx, dy = xs[j] - x, ys[j] - y
                r2 = dx * dx + dy * dy
                squares[count], found[count] = r2, column[j]
                count += np.uint64(r2 < reach2)
            for k in range(before, count):
                row_values[k] = spot_dose(squares[k], a1, a2, k1, k2)
        if not fill:
            starts[p + 1] = count
            continue
        start = np.uint64(starts[p])
        if not in_order:
            _sort_row(found, row_values, count, dense)
        for k in range(count):
            columns[start + k], values[start + k] = found[k], row_values[k]


@inlined
def _sort_row(found: np.ndarray, values: np.ndarray, count: np.uint64, dense: np.ndarray) -> None:
    """Sort a row by column, through a dense row that is negative where it has no entry."""
    low, high = len(dense), 0
    for k in range(count):
        dense[np.uint32(found[k])] = values[k]
        low, high = min(low, found[k]), max(high, found[k])
    k = np.uint64(0)
    for j in range(np.uint64(low), np.uint64(high + 1)):
        value = dense[j]
        found[k], values[k], dense[j] = j, value, -1
        k += np.uint64(value >= ZERO)
