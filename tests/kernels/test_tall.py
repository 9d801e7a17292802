"""The kernels for a tall matrix, and their plain-torch twins, against dense algebra."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchplan.kernels import tall
from torchplan.kernels.kd_order import kd_order

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def normal(rng, *shape):
    return torch.from_numpy(rng.normal(size=shape))


@DTYPES
@given(seed=st.integers(0, 999), n=st.sampled_from([0, 1, 129, 5000]), r=st.sampled_from([16, 48]))
def test_products_equal_the_dense_ones(dtype, seed, n, r):
    rng = np.random.default_rng(seed)
    matrix, vector, before = normal(rng, n, r), normal(rng, r), normal(rng, r, r)
    factors = normal(rng, n) * torch.from_numpy(rng.random(n) < 0.6)
    own, by, gram = matrix.to(dtype), factors.to(dtype), before.to(dtype, copy=True)
    tall.add_gram(own, by, gram)
    pairs = [
        (tall.row_sum(own, by), factors @ matrix),
        (tall.row_products(own, vector.to(dtype), by), factors * (matrix @ vector)),
        (gram.triu(), (before + matrix.T * factors @ matrix).triu()),
    ]
    assert all(torch.allclose(found.double(), true, atol=2e-3) for found, true in pairs)


@DTYPES
@given(seed=st.integers(0, 999), r=st.sampled_from([16, 64]), m=st.integers(1, 7))
def test_a_quasi_definite_system_is_solved_from_its_upper_triangle(dtype, seed, r, m):
    rng, p = np.random.default_rng(seed), r - m
    roots, added, right = normal(rng, 3 * r, r), 1 + normal(rng, p).abs(), normal(rng, r)
    gram = roots.T @ roots
    gram[p:, p:] *= -1
    spoiled = gram.triu() + normal(rng, r, r).tril(-1)
    found, shares = tall.solve(spoiled.to(dtype), added.to(dtype), right.to(dtype), known := p - m)
    gram.diagonal()[:p] += added
    assert torch.allclose(found.double(), torch.linalg.solve(gram, right), atol=1e-5)
    across = gram[:known, known:p]
    expected = (across * torch.linalg.solve(gram[:known, :known], across)).sum(0)
    assert torch.allclose(shares.double(), expected, rtol=1e-4)


@given(seed=st.integers(0, 999), n=st.integers(0, 300), values=st.integers(1, 50))
def test_the_order_of_any_points_has_each_once(seed, n, values):
    points = np.random.default_rng(seed).integers(values, size=(n, 3)).astype(float)
    assert sorted(kd_order(points, 8)) == list(range(n))


def test_the_leaves_of_a_shuffled_grid_are_its_cubes():
    points = np.random.default_rng(0).permutation(np.indices((8, 4, 16)).reshape(3, -1).T)
    leaves = points[kd_order(points * 2.5, 8)].reshape(-1, 8, 3)
    assert (np.ptp(leaves, axis=1) == 1).all()
