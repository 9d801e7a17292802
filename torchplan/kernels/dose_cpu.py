"""The pencil beam's sparse part on the CPU: dose, its transpose, and the matrix's entries.

`located` [B, n, 10] has the points as each beam sees them. `shifts` [B, 4, S] has each scenario's
shift along each beam's x, y and travel, and its factor on depth.

There are two loop orders over one formula, and a `_Sink` says what becomes of their values. With
many scenarios, a vector holds eight scenarios of one spot. One scenario would leave seven lanes
idle, so there a vector holds eight layers, and then eight spots: that is about twice as fast.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse

from torchplan.errors import InputError
from torchplan.kernels import simd
from torchplan.kernels.dose_formula import ONE, F, air_variance, layer_form, moved, shape, spot_dose
from torchplan.kernels.jit import helper, uncounted_kernel
from torchplan.kernels.layer_tables import (
    BUNDLE,
    LANES,
    Packed,
    air_of,
    around,
    circle,
    first_bits,
    load,
    look_up,
    of_lane,
    reaching,
    splat,
)
from torchplan.kernels.patterns import sort_rows
from torchplan.kernels.ray_lattice import ACROSS_SD, APART_X, APART_Y, LOCATED
from torchplan.kernels.simd import larger, largest, lowest_bit, root, smaller, store, total
from torchplan.kernels.threads import for_rows, share

_WIDTH = 256  # scenarios in a batch: their state stays in the first cache
_MOST_ALONE = 2  # scenarios beyond whole vectors that are cheaper on their own
_LEAST_SPLIT, _NEAR_SHARE = 96, 2 / 3  # of so many scenarios, this share is batched without the far
_LEAST_SHARED = 1000  # points times scenarios that are worth a thread
_LEAST_COUNTED, _LEAST_FILLED = 256, 64  # the same in rows of the matrix
_ADJOINT_BLOCKS = 64  # the most sums that are kept apart
_NO_FLOOR = F(-np.inf)
_FACTOR = 3  # the row of `shifts`

_DOSE, _ADJOINT, _PATTERN, _COUNT, _FILL = range(5)
# The rows of a batch's state. The padding keeps them from falling on the same cache sets.
_ROW = _WIDTH + 2 * LANES
_X, _Y, _TRAVEL, _ZOOM2, _CORE, _HALO, _VARIANCE, _ADDED, _LEAN, _TOTAL, _LOOKED_UP = (
    row * _ROW for row in range(11)
)
_TAIL = np.repeat(np.array([1, 0], F), LANES)  # from k on, it masks a vector's last k lanes


class _Sink(NamedTuple):
    """What becomes of the doses of single spots. Each kind uses a few of the arrays."""

    kind: int
    table: ndarray = np.empty((0, 0), F)  # doses or their gradients [S, n], or values [nnz, S]
    weights: ndarray = np.empty(0, F)  # in packed order; the adjoint adds to them
    indptr: ndarray = np.empty(0, np.int64)
    indices: ndarray = np.empty(0, np.int32)
    data: ndarray = np.empty(0, F)
    floor: F = _NO_FLOOR  # a matrix has only the entries above it


class _Batch(NamedTuple):
    """Up to `_WIDTH` scenarios, in whole vectors."""

    rows: ndarray  # their numbers, without the copies of the last that fill its vector
    shifts: ndarray
    factors: ndarray  # [F]: the distinct factors on depth, rising
    runs: ndarray  # [R, 2]: a scenario, and the factor of it and up to seven that follow

    @classmethod
    def of(cls, shifts: ndarray, rows: ndarray) -> "_Batch":
        shifts = shifts.take(np.pad(rows, (0, -len(rows) % LANES), mode="edge"), axis=2)
        factors, slot = np.unique(shifts[0, _FACTOR], return_inverse=True)
        index = np.arange(len(slot))
        began = np.maximum.accumulate(index * (np.diff(slot, prepend=-1) != 0))
        runs = np.c_[index, slot][(index - began) % LANES == 0]
        return cls(rows, shifts, factors, np.ascontiguousarray(runs))


class _Scratch(NamedTuple):
    """One thread's memory for a batch at one point."""

    state: ndarray
    links: ndarray  # for each entry in a pattern's row, the next of the same layer, or -1
    sums: ndarray  # [spots, LANES]: their shares of the adjoint

    @classmethod
    def of(cls, batch: _Batch, spots: int) -> "_Scratch":
        state = np.zeros(_LOOKED_UP + BUNDLE * len(batch.factors), F)
        return cls(state, np.empty(spots, np.int64), np.zeros((spots, LANES), F))


def doses(packed: Packed, located: ndarray, shifts: ndarray, weights: ndarray) -> ndarray:
    """The dose [S, n] of float32 `weights` [n_spots], in one scenario or more."""
    out = np.empty((shifts.shape[2], located.shape[1]), F)
    sink = _Sink(_DOSE, out, weights[packed.column])
    for work in _passes(packed, located, shifts):
        for_rows(partial(work, sink), out.shape[1], least=1 + _LEAST_SHARED // len(out))
    return out


def adjoint(packed: Packed, located: ndarray, shifts: ndarray, grads: ndarray) -> ndarray:
    """The transpose of `doses`: from float32 `grads` [S, n] to float64 [n_spots]."""
    # Each block of points has its own sums, so the threads do not decide the rounding.
    n, blocks = grads.shape[1], min(_ADJOINT_BLOCKS, 1 + grads.size // _LEAST_SHARED)
    sums, passes = np.zeros((blocks, len(packed.x)), F), _passes(packed, located, shifts)

    def add(block: int) -> None:
        sink = _Sink(_ADJOINT, grads, sums[block])
        for work in passes:
            work(sink, n * block // blocks, n * (block + 1) // blocks)

    share(add, range(blocks))
    return np.bincount(packed.column[:-LANES], sums[:, :-LANES].sum(axis=0, dtype=np.float64))


def matrix(
    packed: Packed, located: ndarray, shifts: ndarray, floor: float = -np.inf
) -> sparse.csr_array:
    """The first scenario's entries [n, n_spots] above a `floor`, with sorted rows."""
    n, n_spots = located.shape[1], len(packed.x) - LANES
    indptr, work = np.zeros(n + 1, np.int64), partial(_alone, packed, located, shifts, 0)
    for_rows(partial(work, _Sink(_COUNT, indptr=indptr, floor=F(floor))), n, least=_LEAST_COUNTED)
    np.cumsum(indptr, out=indptr)
    if indptr[-1] >= 2**31:
        raise InputError(f"The matrix would have {indptr[-1]:,} entries; ask for fewer points.")
    indices, data = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], F)
    sink = _Sink(_FILL, indptr=indptr, indices=indices, data=data, floor=F(floor))
    for_rows(partial(work, sink), n, least=_LEAST_FILLED)
    found = sparse.csr_array((data, indices, indptr.astype(np.int32)), shape=(n, n_spots))
    if (packed.column[:n_spots] != np.arange(n_spots)).any():
        sort_rows(found)
    return found


def pattern_values(
    packed: Packed, located: ndarray, shifts: ndarray, spots: tuple, pattern: tuple
) -> ndarray:
    """The values [nnz, S] on a CSR `pattern`. `spots` has the layer, x and y of each column."""
    count, (indptr, indices) = shifts.shape[2], pattern
    out = np.empty((len(indices), max(count, LANES)), F)
    sink = _Sink(_PATTERN, out, indptr=indptr, indices=indices)

    def work(batch: _Batch, start: int, stop: int) -> None:
        scratch = _Scratch.of(batch, np.diff(indptr[start : stop + 1]).max(initial=0))
        heads = np.empty(len(packed.bands), np.int64)
        _on_pattern(packed, located, batch, scratch, (*spots, heads), sink, start, stop)

    # A vector is stored whole, so the last one overlaps the one before.
    firsts = np.minimum(np.arange(0, count, LANES), out.shape[1] - LANES)
    rows = (firsts[:, None] + np.arange(LANES)).ravel().clip(max=count - 1)
    for first in range(0, len(rows), _WIDTH):
        batch = _Batch.of(shifts, rows[first : first + _WIDTH])
        for_rows(partial(work, batch), located.shape[1], least=1 + _LEAST_SHARED // count)
    return np.ascontiguousarray(out[:, :count])


def _passes(packed: Packed, located: ndarray, shifts: ndarray) -> list[Callable[..., None]]:
    """Calls `(sink, start, stop)` on the points, that together do all scenarios.

    A batch visits every spot that any of its scenarios needs, so of many scenarios the far ones are
    batched apart.
    """
    count, off = shifts.shape[2], shifts[:, :2] - shifts[:, :2].mean(axis=2, keepdims=True)
    order = np.argsort(np.hypot(off[:, 0], off[:, 1]).max(axis=0), kind="stable")
    alone, order = np.split(order, [count % LANES if count % LANES <= _MOST_ALONE else 0])
    calls: list[Callable[..., None]] = [partial(_alone, packed, located, shifts, s) for s in alone]
    near = LANES * round(_NEAR_SHARE * count / LANES) if count >= _LEAST_SPLIT else 0
    for group in np.split(order, [near]):
        group = group[np.argsort(shifts[0, _FACTOR, group], kind="stable")]
        for rows in (group[start : start + _WIDTH] for start in range(0, len(group), _WIDTH)):
            calls.append(partial(_together, packed, located, _Batch.of(shifts, rows)))
    return calls


def _alone(packed: Packed, located: ndarray, shifts: ndarray, s: int, *rest: Any) -> None:
    spare = np.empty(len(packed.x), np.int32), np.empty(len(packed.x), F)
    scratch = np.empty(BUNDLE, F), np.empty(BUNDLE, F), spare
    _across_spots(packed, located, shifts[..., s].copy(), s, scratch, *rest)


def _together(packed: Packed, located: ndarray, batch: _Batch, *rest: Any) -> None:
    most = np.diff(packed.bands[:, [0, -1]]).max() + LANES
    places, near = np.arange(len(packed.x), dtype=np.int32), np.empty(most, np.int32)
    search = np.empty(BUNDLE, F), places, near
    _across_scenarios(packed, located, batch, _Scratch.of(batch, most), search, *rest)


@uncounted_kernel
def _across_spots(
    packed: Packed, located: ndarray, shift: ndarray, s: int, scratch: Any, sink: _Sink, *span: int
) -> None:
    """Scenario `s`, whose `shift` is [B, 4].

    A matrix takes two passes: its rows are counted into `indptr[p + 1]`, and then filled. A vector
    overruns its row, so the last rows before another thread's go by way of a `spare` one.
    """
    (circles, forms, spare), kind = scratch, sink.kind
    for p in range(*span):
        dose, count = splat(0), 0
        grad = sink.table[s, p] if kind == _ADJOINT else ONE
        (columns, values), entry, room, is_last = spare, 0, 1, False
        if kind == _FILL:
            entry, room = sink.indptr[p], sink.indptr[p + 1] - sink.indptr[p]
            is_last = entry + room + LANES > sink.indptr[span[1]]
            columns, values = spare if is_last else (sink.indices[entry:], sink.data[entry:])
        for b in range(len(located) if grad != 0 and room else 0):
            point, factor = located[b, p], shift[b, _FACTOR]
            seen = _moved(packed, point, shift[b])
            for group in range(packed.beams[b], packed.beams[b + 1], LANES):
                layers = reaching(packed, b, group, point, factor)
                if layers:
                    blended = look_up(packed, group, point, factor)
                    xs, ys, form = layer_form(blended, air_of(packed, group), seen, point)
                    layers &= around(packed, group, xs, ys, _reach2(form), circles)
                    simd.store_rows(forms, 0, LANES, form)
                while layers:
                    lane, layers = lowest_bit(layers), layers & (layers - 1)
                    spots = circle(packed, group, lane, circles), of_lane(forms, lane)[:4]
                    if kind <= _ADJOINT:
                        dose = _weigh(packed, spots, sink, dose, grad)
                    else:
                        count = _collect(packed, spots, sink, (columns, values, room), count)
        if kind == _DOSE:
            sink.table[s, p] = total(dose)
        elif kind == _COUNT:
            sink.indptr[p + 1] = count
        elif kind == _FILL and is_last:
            for k in range(min(count, room)):
                sink.indices[entry + k], sink.data[entry + k] = columns[k], values[k]


@helper
def _weigh(packed: Packed, spots: Any, sink: _Sink, dose: Any, grad: F) -> Any:
    """Add one layer's spots to a point's `dose`, or its `grad` to their weights."""
    (x, y, _, j, last), form = spots
    while j < last:  # a range would first work out its length
        r2 = _squared(load(packed.x, j) - x, load(packed.y, j) - y)
        value = spot_dose(r2, form) * load(_TAIL, max(j + LANES - last, 0))
        if sink.kind == _DOSE:
            dose += value * load(sink.weights, j)
        else:
            store(sink.weights, j, load(sink.weights, j) + value * grad)
        j += LANES
    return dose


@helper
def _collect(packed: Packed, spots: Any, sink: _Sink, row: Any, count: int) -> int:
    """Count one layer's spots in a point's `row` of the matrix, and on the second pass fill it."""
    ((x, y, reach2, j, last), form), (columns, data, room) = spots, row
    while j < last:
        r2 = _squared(load(packed.x, j) - x, load(packed.y, j) - y)
        inside, values = (r2 < reach2) & first_bits(last - j), r2
        if sink.kind == _FILL or sink.floor > _NO_FLOOR:
            values = spot_dose(r2, form)
            inside &= splat(sink.floor) < values
        if sink.kind == _FILL:
            at = min(count, room)  # guards memory, should the two passes ever round apart
            simd.store_chosen(columns, at, load(packed.column, j), inside)
            simd.store_chosen(data, at, values, inside)
        j, count = j + LANES, count + simd.bit_count(inside)
    return count


@uncounted_kernel
def _across_scenarios(
    packed: Packed, located: Any, batch: _Batch, scratch: Any, search: Any, sink: _Sink, *span: int
) -> None:
    """A batch's dose or adjoint. One search serves all scenarios: for each layer it chooses, of the
    `places` of all spots, those that are `near`."""
    state, rows, (circles, places, near) = scratch.state, batch.rows, search
    for p in range(*span):
        needed = is_dose = sink.kind == _DOSE
        for s in range(len(rows)):
            state[_TOTAL + s] = 0 if is_dose else sink.table[rows[s], p]
            needed |= state[_TOTAL + s] != 0
        for b in range(len(located) if needed else 0):
            point = located[b, p]
            xs, ys, wander, travels = _enter_beam(state, packed, batch.shifts[b], point)
            for group in range(packed.beams[b], packed.beams[b + 1], LANES):
                layers = reaching(packed, b, group, point, batch.factors[0])
                if layers:
                    widest = _enter_group(state, packed, batch, group, point)
                    reach = wander + _reach(packed, group, point, widest, travels)
                    layers &= around(packed, group, xs, ys, reach * reach, circles)
                while layers:
                    lane, layers, found = lowest_bit(layers), layers & (layers - 1), 0
                    x, y, reach2, first, last = circle(packed, group, lane, circles)
                    for j in range(first, last, LANES):
                        r2 = _squared(load(packed.x, j) - x, load(packed.y, j) - y)
                        inside = (r2 < reach2) & first_bits(last - j)
                        simd.store_chosen(near, found, load(places, j), inside)
                        found += simd.bit_count(inside)
                    if found:
                        air = _enter_layer(state, packed, batch, group, lane)
                        spots = packed.x, packed.y, near, found - 1, 0
                        _visit(scratch, batch, air, point, spots, sink, False)
        for s in range(len(rows) if is_dose else 0):
            sink.table[rows[s], p] = state[_TOTAL + s]


@uncounted_kernel
def _on_pattern(
    packed: Packed, located: Any, batch: _Batch, scratch: Any, spots: Any, sink: _Sink, *span: int
) -> None:
    """A batch's values on a pattern. It names the spots: a search would take up to 40% more."""
    state, (spot_layer, xs, ys, heads) = scratch.state, spots
    for p in range(*span):
        # A row's entries are chained by layer, so the order of the spots does not matter.
        first, columns = sink.indptr[p], sink.indices[sink.indptr[p] : sink.indptr[p + 1]]
        for layer in range(len(heads)):
            heads[layer] = -1
        for k in range(len(columns) - 1, -1, -1):
            layer = spot_layer[np.uint32(columns[np.uintp(k)])]
            scratch.links[np.uintp(k)], heads[layer] = heads[layer], k
        for b in range(len(located)):
            point, group = located[b, p], -LANES
            for layer in range(packed.beams[b], packed.beams[b + 1]):
                if heads[layer] < 0:
                    continue
                if group < 0:
                    _enter_beam(state, packed, batch.shifts[b], point)
                if layer >= group + LANES:
                    group = layer
                    _enter_group(state, packed, batch, group, point)
                air = _enter_layer(state, packed, batch, group, layer - group)
                chain = xs, ys, columns, heads[layer], first
                _visit(scratch, batch, air, point, chain, sink, True)


@helper
def _visit(
    scratch: _Scratch, batch: _Batch, air: Any, point: Any, spots: Any, sink: _Sink, linked: bool
) -> None:
    """Give the sink the doses of one layer's spots: of those `listed`, the one at `head` and all
    before it. A pattern's are `linked` from there, and its list begins at the entry `first`."""
    (state, links, sums), (xs, ys, listed, head, first) = scratch, spots
    for s in range(0, len(batch.rows), LANES):
        blended = (*_four_rows(state, _CORE + s), load(state, _LEAN + s))
        x, y, form = layer_form(blended, air, _four_rows(state, _X + s), point)
        k, row, dose = head, batch.rows[s], load(state, _TOTAL + s)  # so far, or its gradient
        while k >= 0:
            spot = np.uint32(listed[np.uintp(k)])
            value = spot_dose(_squared(x - xs[spot], y - ys[spot]), form)
            if linked:
                store(sink.table, (first + k) * sink.table.shape[1] + row, value)
            elif sink.kind == _DOSE:
                dose += value * sink.weights[spot]
            else:
                store(sums, LANES * k, load(sums, LANES * k) + dose * value)
            k = links[np.uintp(k)] if linked else k - 1
        store(state, _TOTAL + s, dose)
    for k in range(head + 1 if sink.kind == _ADJOINT else 0):
        sink.weights[np.uint32(listed[k])] += total(load(sums, LANES * k))
        store(sums, LANES * k, splat(0))


@helper
def _moved(packed: Packed, point: ndarray, shift: Any) -> Any:
    unit = point[ACROSS_SD] if len(point) > LOCATED else ONE
    return moved(point, (unit * shift[0], unit * shift[1], shift[2]), packed.source_mm)


@helper
def _enter_beam(state: ndarray, packed: Packed, shifts: ndarray, point: ndarray) -> Any:
    """Move the point by each scenario's shift.

    Gives the x, y and radius of a circle around the moved points, and their least and most travel.
    """
    count = shifts.shape[1]
    for s in range(0, count, LANES):
        shift = load(shifts, s), load(shifts, count + s), load(shifts, 2 * count + s)
        simd.store_rows(state, _X + s, _ROW, _moved(packed, point, shift))
    (x0, x1), (y0, y1) = _span(state, _X, count), _span(state, _Y, count)
    x, y, radius2 = splat(x0 + x1) / 2, splat(y0 + y1) / 2, splat(0)
    for s in range(0, count, LANES):
        radius2 = larger(radius2, _squared(load(state, _X + s) - x, load(state, _Y + s) - y))
    return x, y, largest(root(radius2)), _span(state, _TRAVEL, count)


@helper
def _enter_group(state: ndarray, packed: Packed, batch: _Batch, group: int, point: ndarray) -> Any:
    """Look eight layers up at each factor. Gives the largest variance, radius^2 and lean^2."""
    variance = added = lean2 = splat(0)
    for slot in range(len(batch.factors)):
        row = look_up(packed, group, point, batch.factors[slot])
        simd.store_rows(state, _LOOKED_UP + BUNDLE * slot, LANES, row)
        variance, added = larger(variance, row[2]), larger(added, row[3])
        lean2 = larger(lean2, row[4] * row[4])
    return variance, added, lean2


@helper
def _reach(packed: Packed, group: int, point: ndarray, widest: Any, travels: tuple[F, F]) -> Any:
    """How far from a moved point eight layers' spots may give dose, in any scenario."""
    (variance, added, lean2), (c0, c1, c2) = widest, air_of(packed, group)
    convex = c0, c1, larger(c2, 0)  # and so largest at an end
    air = larger(air_variance(convex, travels[0]), air_variance(convex, travels[1]))
    zoom = ONE + travels[0] / packed.source_mm
    form = shape(ONE, ONE, variance + air, added, zoom * zoom)
    return root(_reach2(form)) + root(lean2 * _squared(point[APART_X], point[APART_Y]))


@helper
def _enter_layer(state: ndarray, packed: Packed, batch: _Batch, group: int, lane: int) -> Any:
    """Give each scenario its factor's row, and return the layer's quadratic in air."""
    for run in range(len(batch.runs)):  # each overwrites what the one before left over
        s, at = batch.runs[run, 0], _LOOKED_UP + BUNDLE * batch.runs[run, 1] + lane
        for k in range(BUNDLE // LANES):
            store(state, _CORE + k * _ROW + s, splat(state[np.uintp(at + k * LANES)]))
    air = packed.facts[:, group + lane]
    return air[0], air[1], air[2]


@helper
def _reach2(form: Any) -> Any:
    """The squared radius at which both core and halo have ended."""
    return ONE / smaller(form[2], form[3])


@helper
def _span(state: ndarray, row: int, count: int) -> tuple[F, F]:
    low = high = load(state, row)
    for s in range(LANES, count, LANES):
        low, high = smaller(low, load(state, row + s)), larger(high, load(state, row + s))
    return -largest(0 - low), largest(high)


@helper
def _four_rows(state: ndarray, at: int) -> Any:
    first, second = load(state, at), load(state, at + _ROW)
    return first, second, load(state, at + 2 * _ROW), load(state, at + 3 * _ROW)


@helper
def _squared(dx: Any, dy: Any) -> Any:
    return dx * dx + dy * dy
