"""The tuned ray tracer and each entry point of the tuned dose, against their plain-torch twins."""

import numpy as np
import pytest
import torch

from tests.engines.test_dose_kernels import SD, random_engine
from torchplan.dose import Beam
from torchplan.kernels import dose_cpu, dose_torch, rays_cpu, rays_torch
from torchplan.kernels.ray_lattice import APART_X, DEPTH, SHARE, Lattice
from torchplan.kernels.uploads import CPU

EVERYWHERE = np.array([[-np.inf] * 2, [np.inf] * 2])


def traced(beam, power):
    """A lattice that is wider than the volume, so that some rays miss it, and its rays."""
    lattice = Lattice(np.zeros(3), beam.axes(), 900.0, np.array([-24.0, -24, -30]), (33, 33, 61))
    return lattice, lattice.rays((-15, -13.5, -12), (2, 3, 4), power.shape)


@pytest.mark.parametrize("scatter", [False, True])
@pytest.mark.parametrize("beam", [Beam(0), Beam(90), Beam(37, 63)])
def test_both_tracers_find_the_same_depths(beam, scatter):
    rng = np.random.default_rng(0)
    power, points = rng.uniform(0.2, 2, (16, 10, 7)), rng.uniform(-35, 35, (2000, 3))
    lattice, rays = traced(beam, power)
    depths = rays_cpu.trace(power.astype(np.float32), lattice, rays)
    reference = rays_torch.trace(torch.tensor(power), lattice, rays)
    np.testing.assert_allclose(depths, reference, atol=1e-4)
    assert depths[..., -1].min() == 0 and depths.max() > 20

    found = np.empty((len(points), 10), np.float32)
    rays_cpu.locate(depths, lattice, points, EVERYWHERE if scatter else -EVERYWHERE, found)
    expected = rays_torch.locate(reference, lattice, torch.tensor(points), scatter).numpy()
    np.testing.assert_allclose(found[:, : DEPTH + 1], expected[:, : DEPTH + 1], atol=1e-4)
    deep = found[:, DEPTH] > 1  # the tuned form spares the ring at the surface
    np.testing.assert_allclose(found[deep], expected[deep], atol=2e-3)
    assert found[:, SHARE].any() == found[:, APART_X].any() == scatter


def test_a_ray_through_even_matter_has_the_length_of_its_chord():
    """The central ray is parallel to the faces, and the others diverge."""
    power = np.ones((16, 10, 7), np.float32)
    lattice, rays = traced(Beam(0), power)
    through = rays_cpu.trace(power, lattice, rays)[..., -1]
    assert through[16, 16] == pytest.approx(30)
    assert through[22, 20] == pytest.approx(30 * np.linalg.norm([9 / 900, 6 / 900, 1]))


def field_of(engine, dtype=torch.float64):
    return dose_torch.Field.of(engine.layers, engine.spot_layer, engine._spot_xy, CPU, dtype)


def reference_doses(engine, located, shifts, weights):
    seen = torch.tensor(located).double(), torch.tensor(shifts).double()
    return dose_torch.dose(field_of(engine), *seen, weights)


@pytest.mark.parametrize(("model", "count"), [(1, 1), (2, 1), (2, 3), (1, 9), (2, 21)])
def test_each_entry_point_gives_the_references_dose(model, count):
    """One scenario runs across spots, 3 and 21 across scenarios, and 9 in both orders."""
    rng = np.random.default_rng(count)
    engine, points = random_engine(rng, model), rng.uniform(-45, 45, (120, 3))
    shifts = engine.shifts(rng.normal(size=(count, 4)) * 3 * SD)
    packed, located = engine._packed, engine._locate(points, shifts)
    weights, grads = (rng.random(size, np.float32) for size in (150, (count, 120)))
    leaf = torch.tensor(weights).double().requires_grad_()
    reference = reference_doses(engine, located, shifts, leaf)
    (gradient,) = torch.autograd.grad(reference, leaf, torch.tensor(grads).double())
    expected = reference.detach().numpy()

    def check(found, wanted):
        assert wanted.max() > 0
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=2e-5 * wanted.max())

    check(dose_cpu.doses(packed, located, shifts, weights), expected)
    check(dose_cpu.adjoint(packed, located, shifts, grads), gradient.numpy())
    matrix = dose_cpu.matrix(packed, located, shifts)
    check(matrix @ weights, expected[0])
    assert matrix.has_canonical_format and (np.diff(packed.column[:150]) < 0).any()

    full = np.arange(121) * 150, np.tile(np.arange(150, dtype=np.int32), 120)
    spots = engine.spot_layer, *engine._spot_xy.T
    values = dose_cpu.pattern_values(packed, located, shifts, spots, full).T.reshape(-1, 120, 150)
    check(values @ weights, expected)
    check(matrix.toarray(), values[0])
    floor = np.percentile(matrix.data, 70)
    large, is_clear = (
        dose_cpu.matrix(packed, located, shifts, floor),
        abs(values[0] / floor - 1) > 1e-3,
    )
    assert large.data.min() > floor
    check(large.toarray() * is_clear, values[0] * (values[0] > floor) * is_clear)
    some = rng.integers(0, 150, (120, 30), np.int32)  # in no order, and some of them twice
    found = dose_cpu.pattern_values(
        packed, located, shifts, spots, (np.arange(121) * 30, some.ravel())
    )
    check(found.T.reshape(-1, 120, 30), np.take_along_axis(values, some[None], axis=2))


@pytest.mark.parametrize("threads", [1, 3])
def test_short_and_empty_rows_of_the_matrix_keep_their_entries(threads, monkeypatch):
    """A vector is longer than these rows, and must not spill into those of another part."""
    rng = np.random.default_rng(5)
    engine, points = random_engine(rng).subset(np.arange(6)), rng.uniform(-50, 50, (2000, 3))
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    shifts = engine.shifts(np.zeros((1, 4)))
    located, units = engine._locate(points, shifts), torch.eye(6, dtype=torch.float64)
    expected = torch.cat([reference_doses(engine, located, shifts, unit) for unit in units]).T
    found = dose_cpu.matrix(engine._packed, located, shifts).toarray()
    np.testing.assert_allclose(found, expected, atol=2e-5 * float(expected.max()))


@pytest.mark.parametrize(("beam", "values"), [(None, 1 << 19), (None, 3000), (2, 20_000)])
def test_each_entry_point_in_torch_gives_the_tuned_ones_values(beam, values, monkeypatch):
    """In one rectangle and in many. With a `beam`, each point has SDs of its own."""
    monkeypatch.setattr(dose_torch, "CPU_VALUES", values)
    rng = np.random.default_rng(values)
    engine, points = random_engine(rng), rng.uniform(-60, 60, (150, 3))
    shifts = engine.shifts(rng.normal(size=(5, 4)) * 4 * SD)
    field, packed = field_of(engine, torch.float32), engine._packed
    located, spots = engine._locate(points, shifts), (engine.spot_layer, *engine._spot_xy.T)
    if beam:
        field, packed = field.of_beam(beam), packed._replace(beams=packed.beams[beam:])
        located = np.dstack([located[beam:], rng.uniform(0.3, 4, (1, 150, 2))]).astype(np.float32)
        shifts = rng.normal(size=(1, 4, 5)).astype(np.float32)
    tuned, plain = (packed, located, shifts), (field, torch.tensor(located), torch.tensor(shifts))
    weights, grads = (rng.random(n, np.float32) * (rng.random(150) > 0.3) for n in (150, (5, 150)))

    def check(found, wanted):
        assert wanted.max() > 0
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=2e-5 * wanted.max())

    check(dose_torch.dose(*plain, torch.tensor(weights)), dose_cpu.doses(*tuned, weights))
    check(dose_torch.adjoint(*plain, torch.tensor(grads)), dose_cpu.adjoint(*tuned, grads))
    dense = np.array(
        [dose_cpu.matrix(packed, located, shifts[..., [s]]).toarray() for s in range(5)]
    )
    check(dose_torch.adjoint(*plain, torch.tensor(grads[0])), grads[0] @ dense)

    floor = 0.01 * dense.max()
    indptr, indices, first = (own.numpy() for own in dose_torch.entries(*plain, floor))
    rows, columns = np.repeat(np.arange(150), np.diff(indptr)), indices
    kept, highest = np.zeros((150, 150), bool), dense.max(axis=0)
    kept[rows, columns] = True
    assert kept[highest > 1.001 * floor].all() and not kept[highest < 0.999 * floor].any()
    assert (np.diff(rows * 150 + columns) > 0).all()
    check(first, dense[0, rows, columns])
    found = dose_torch.pattern_values(*plain, torch.tensor(indptr), torch.tensor(indices))
    check(found, dose_cpu.pattern_values(*tuned, spots, (indptr.astype(np.int64), indices)).T)


def assert_gradients_are_differences(function, given, steps):
    """Along one random direction in each of the `given` tensors."""
    leaves, rng = [own.clone().requires_grad_() for own in given], np.random.default_rng(0)
    for index, gradient in enumerate(torch.autograd.grad(function(*leaves), leaves)):
        step = steps[index] * torch.tensor(rng.uniform(0, 1, gradient.shape))
        up, down = (
            float(function(*given[:index], given[index] + side * step, *given[index + 1 :]))
            for side in (1, -1)
        )
        assert up != down
        assert float((gradient * step).sum()) == pytest.approx((up - down) / 2, rel=1e-3, abs=0)


def test_the_dose_in_torch_has_a_gradient_by_every_float():
    rng = np.random.default_rng(1)
    engine, errors = random_engine(rng), rng.normal(size=(2, 4)) * SD
    field, shifts = field_of(engine), engine.shifts(errors)
    seen = engine._locate(rng.uniform(-40, 40, (60, 3)), shifts), shifts, rng.random(150)

    def total(sheet, air, source_mm, xy_mm, *rest):
        own = dose_torch.Field(sheet, air, source_mm, xy_mm, *field[4:])
        return dose_torch.dose(own, *rest).square().sum()

    given = [*field[:4], *(torch.tensor(own).double() for own in seen)]
    steps = 1e-6 * field.sheet, 1e-6 * field.air, 1e-2, 1e-6, 1e-7, 1e-8, 1e-6
    assert_gradients_are_differences(total, given, steps)


def test_depths_in_torch_have_a_gradient_by_the_rays_the_points_and_the_frame():
    rng = np.random.default_rng(2)
    power, points = rng.uniform(0.2, 2, (16, 10, 7)), rng.uniform(-12, 12, (50, 3))
    lattice, rays = traced(Beam(37, 63), power)

    def total(power, points, isocentre, axes, source, *rays):
        moved = lattice._replace(isocenter_mm=isocentre, axes=axes, source_mm=source)
        return rays_torch.locate(rays_torch.trace(power, moved, rays), moved, points, True).sum()

    given = [torch.tensor(np.array(own)) for own in (power, points, *lattice[:3], *rays)]
    assert_gradients_are_differences(total, given, [1e-7] * 4 + [1e-3] + [1e-7] * 5)
