import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from torchplan.kernels import csr_cpu as kernels
from torchplan.kernels.matrix import InfluenceMatrix, RoughMatrix
from torchplan.kernels.row_block import RowBlock


def random_matrix(seed, n_coefs, tuned=True, n_spots=57):
    """A matrix of two blocks with empty and full rows, and its coefficients as dense matrices."""
    rng = np.random.default_rng(seed)
    blocks, dense = [], []
    for n_rows in rng.integers(1, 140, 2):
        pattern = sparse.csr_array(
            rng.random((n_rows, n_spots)) < rng.uniform(-0.2, 1.2, (n_rows, 1))
        )
        values = torch.from_numpy(rng.normal(size=(n_coefs, pattern.nnz))).bfloat16().double()
        blocks.append(
            RowBlock.of(torch.tensor(pattern.indptr), torch.tensor(pattern.indices), values)
        )
        block = np.zeros((n_rows, n_spots, n_coefs))
        block[pattern.nonzero()] = values.T
        dense.append(block)
    return InfluenceMatrix(blocks, n_spots, tuned), torch.from_numpy(np.concatenate(dense))


@pytest.fixture(scope="module", params=[1, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "_LEAST_SHARED", 1)
        yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
@given(seed=st.integers(0, 999), n_coefs=st.integers(1, 11), batch=st.sampled_from([(), (3,)]))
def test_products_equal_dense_ones(tuned, dtype, tolerance, seed, n_coefs, batch):
    matrix, dense = random_matrix(seed, 11, tuned)
    generator = torch.Generator().manual_seed(seed)
    weights = torch.rand(*batch, matrix.n_spots, dtype=dtype, generator=generator)
    grads = torch.randn(*batch, matrix.n_rows, n_coefs, dtype=dtype, generator=generator)
    grads[..., ::3, :] = 0
    expected = torch.einsum("rjk,...j->...rk", dense[..., :n_coefs], weights.double())
    assert torch.allclose(matrix.product(weights, n_coefs), expected.to(dtype), atol=tolerance)
    expected = torch.einsum("rjk,...rk->...j", dense[..., :n_coefs], grads.double())
    assert torch.allclose(matrix.adjoint(grads), expected.to(dtype), atol=tolerance)


def random_selection(seed, n_coefs, slots, tuned=True):
    """A matrix, the arguments of its `compact`, and the dense result [rows, spots, coefs]."""
    matrix, dense = random_matrix(seed, 7, tuned)
    generator = torch.Generator().manual_seed(seed)
    rows = torch.rand(matrix.n_rows, generator=generator) < seed / 900
    columns = torch.rand(matrix.n_spots, generator=generator) < 0.5
    mixes = torch.randn(matrix.n_rows, slots, 7 - n_coefs, generator=generator)
    mixed = torch.einsum("rjk,rmk->rjm", dense[..., n_coefs:], mixes.double())
    expected = torch.cat([dense[..., :n_coefs], mixed], -1)[rows] * columns[:, None]
    return matrix, (rows, columns, n_coefs, mixes), expected


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("tuned", [True, False])
@given(seed=st.integers(0, 999), n_coefs=st.integers(1, 7), slots=st.integers(0, 2))
def test_a_compact_copy_equals_the_dense_selection(tuned, seed, n_coefs, slots):
    matrix, chosen, expected = random_selection(seed, n_coefs, slots, tuned)
    found = matrix.compact(*chosen).product(torch.eye(matrix.n_spots).double())
    assert torch.allclose(found.transpose(0, 1), expected, rtol=2**-8, atol=1e-5)


def rough_copy(seed, n_coefs, slots):
    """The copy, its entries [rows, spots, coefs], and the exact ones."""
    matrix, chosen, exact = random_selection(seed, n_coefs, slots)
    copy = matrix.rough(*chosen, np.random.default_rng(seed).random((len(exact), 3)))
    assert isinstance(copy, RoughMatrix)
    return copy, torch.stack([*map(copy.product, torch.eye(matrix.n_spots))], 1), exact


@pytest.mark.usefixtures("threads")
@given(seed=st.integers(0, 999), n_coefs=st.integers(1, 7), slots=st.integers(0, 3))
def test_a_rough_copy_is_the_dense_selection_to_half_a_level(seed, n_coefs, slots):
    copy, found, exact = rough_copy(seed, n_coefs, slots)
    assert torch.equal(found[..., 0].double(), exact[..., 0])  # these are bfloat16 already
    assert ((found - exact).abs() <= exact.abs().amax(1, keepdim=True) / 253.9 + 1e-6).all()
    assert copy.nnz == exact[..., 0].count_nonzero()


@pytest.mark.usefixtures("threads")
@given(seed=st.integers(0, 999), n_coefs=st.integers(1, 7), count=st.integers(1, 9))
def test_a_rough_copys_adjoints_are_those_of_its_own_entries(seed, n_coefs, count):
    copy, entries, _ = rough_copy(seed, n_coefs, seed % 4)
    generator = torch.Generator().manual_seed(seed)
    grads = torch.randn(copy.n_rows, copy.n_coefs, generator=generator)
    grads *= torch.rand(copy.n_rows, 1, generator=generator) < seed % 10 / 9
    by_row = torch.einsum("rjk,rk->rj", entries, grads)
    found = copy.adjoint(grads)
    assert torch.allclose(found, by_row.sum(0), atol=1e-3)

    groups = torch.randint(count, (copy.n_rows,), generator=generator)
    copy.add_grouped_adjoint(grads, groups, found := torch.ones(count, copy.n_spots))
    assert torch.allclose(found, torch.ones_like(found).index_add(0, groups, by_row), atol=1e-3)


@pytest.mark.parametrize(("tuned", "dtype"), [(True, torch.float64), (False, torch.float32)])
def test_only_float32_in_the_kernels_is_made_rough(tuned, dtype):
    matrix, (*chosen, mixes), exact = random_selection(500, 3, 0, tuned)
    copy = matrix.rough(*chosen, mixes.to(dtype), np.zeros((len(exact), 3)))
    assert torch.equal(copy.product(torch.eye(matrix.n_spots).double()).transpose(0, 1), exact)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("tuned", [True, False])
@given(seed=st.integers(0, 999), n_coefs=st.integers(1, 7), count=st.integers(1, 9))
def test_the_adjoints_of_groups_of_rows_equal_dense_ones(tuned, seed, n_coefs, count):
    matrix, dense = random_matrix(seed, 7, tuned)
    generator = torch.Generator().manual_seed(seed)
    grads = torch.randn(matrix.n_rows, n_coefs, generator=generator)
    groups = torch.randint(count, (matrix.n_rows,), generator=generator)
    found = torch.ones(count, matrix.n_spots)
    rows = torch.einsum("rjk,rk->rj", dense[..., :n_coefs].float(), grads)
    expected = found.index_add(0, groups, rows)
    matrix.add_grouped_adjoint(grads, groups, found)
    assert torch.allclose(found, expected, atol=1e-4)


def test_squares_of_coefficients():
    matrix, dense = random_matrix(1, 5)
    weights = torch.linspace(0, 1, matrix.n_spots).double()
    expected = dense[..., 1:].square().sum(-1) @ weights
    assert torch.allclose(matrix.squared(range(1, 5)).product(weights)[:, 0], expected)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("tuned", [True, False])
def test_column_squares(tuned):
    matrix, dense = random_matrix(3, 2)
    factors = torch.linspace(-1, 2, matrix.n_rows).double()
    found = InfluenceMatrix(matrix.blocks, matrix.n_spots, tuned).column_squares(factors)
    assert torch.allclose(found, factors @ dense[..., 0].square())


def test_autograd_to_second_order_after_pickling():
    matrix = pickle.loads(pickle.dumps(random_matrix(2, 3, n_spots=9)[0]))
    weights = torch.linspace(0, 1, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(matrix.product, weights)
    assert torch.autograd.gradgradcheck(lambda w: matrix.product(w).square().sum(), weights)


def test_weights_of_another_length_are_refused():
    with pytest.raises(ValueError, match="57 spots"):
        random_matrix(0, 2)[0].product(torch.ones(114))


class DenseHalo:
    def __init__(self, matrix):
        self.matrix = matrix

    def product(self, weights):
        return weights @ self.matrix.to(weights).T

    def adjoint(self, grads):
        return grads @ self.matrix.to(grads)


def test_each_part_of_a_sum_keeps_its_halo_in_the_first_coefficient():
    parts, expected = [], []
    for seed in range(3):
        matrix, dense = random_matrix(seed, 3)
        if seed != 1:
            halo = DenseHalo(dense[..., 1].cos())
            matrix, dense[..., 0] = matrix.with_halo(halo), dense[..., 0] + halo.matrix
        parts.append(matrix)
        expected.append(dense)
    matrix, dense = pickle.loads(pickle.dumps(parts[0] + parts[1] + parts[2])), torch.cat(expected)
    weights = torch.linspace(0, 1, matrix.n_spots).double()
    doses = matrix.product(weights)
    assert torch.allclose(doses, torch.einsum("rjk,j->rk", dense, weights))
    assert torch.allclose(matrix.adjoint(doses), torch.einsum("rjk,rk->j", dense, doses))
    assert not matrix.squared(range(1)).halos


@pytest.mark.parametrize("tuned", [True, False])
def test_every_transform_of_torch_func_agrees_with_the_dense_matrix(tuned):
    matrix, dense = random_matrix(4, 3, tuned, n_spots=9)
    weights = torch.linspace(0, 1, 36).double().view(9, 4)

    def ours(w):
        return matrix.adjoint(matrix.product(w).sin()).square().sum()

    def theirs(w):
        return torch.einsum("rjk,rk->j", dense, (dense.mT @ w).sin()).square().sum()

    for transform in (
        lambda f: torch.func.grad(f)(weights[:, 0]),
        lambda f: torch.func.vmap(torch.func.grad(f), in_dims=1)(weights),
        lambda f: torch.func.jvp(f, (weights[:, 0],), (weights[:, 1],))[1],
        lambda f: torch.func.hessian(f)(weights[:, 0]),
    ):
        assert torch.allclose(transform(ours), transform(theirs))


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_matrix_made_and_used_without_autograd_gives_gradients_afterwards(tuned, mode):
    matrix, dense = random_matrix(5, 3, tuned)
    weights, rows = torch.ones(57), torch.ones(matrix.n_rows, dtype=torch.bool)
    with mode():
        copy = matrix.compact(rows, weights > 0, 3, torch.zeros(matrix.n_rows, 0, 0))
        before = [m.adjoint(m.product(weights)) for m in (matrix, copy)]
        assert torch.allclose(copy.column_squares(rows.double()), dense[..., 0].square().sum(0))
    for m, expected in zip((matrix, copy), before, strict=True):
        leaf = weights.clone().requires_grad_()
        m.product(leaf).mul_(0.5**0.5).square().sum().backward()
        assert torch.allclose(leaf.grad, expected, atol=1e-3)


@pytest.mark.parametrize("tuned", [True, False])
def test_low_precision_is_summed_in_float32_and_autocast_changes_nothing(tuned):
    matrix, _ = random_matrix(6, 2, tuned)
    weights = torch.linspace(0, 1, 114).view(2, 57).bfloat16()
    expected = matrix.product(weights.float())
    assert torch.equal(matrix.product(weights), expected.bfloat16())
    with torch.autocast("cpu"):
        assert torch.equal(matrix.product(weights.float()), expected)


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize(("n_rows", "batch"), [(0, ()), (4, ()), (4, (2,)), (4, (0,))])
def test_a_matrix_without_entries_gives_zeros(tuned, n_rows, batch):
    block = RowBlock.of(torch.zeros(n_rows + 1), torch.zeros(0), torch.zeros(2, 0))
    matrix = InfluenceMatrix([block], 5, tuned)
    doses = matrix.product(torch.ones(*batch, 5))
    assert torch.equal(doses, torch.zeros(*batch, n_rows, 2))
    assert torch.equal(matrix.adjoint(doses + 1), torch.zeros(*batch, 5))
