import numpy as np
import pytest
import torch

from tests.kernels.test_percentiles import BASIS, hard_coefs
from torchplan.anatomy.dvh import Metric
from torchplan.kernels import low_rank
from torchplan.terms import metric_samples
from torchplan.terms.metric_samples import portable_metric, sample_metrics, sampled_metrics


def sampled_metric(coefs, basis, metric, voxel_cc):
    return sampled_metrics(coefs, basis, [Metric.parse("D90%"), metric], voxel_cc)[1]


@pytest.mark.parametrize("function", [sampled_metric, portable_metric])
@pytest.mark.parametrize("n", [1, 2, 101, 334])
@pytest.mark.parametrize("name", ["D98%", "D50%", "D2%", "D0.03cc", "min", "max", "mean", "V50Gy"])
def test_a_sampled_metric_equals_the_metric_of_each_dose(function, n, name):
    rng, metric = np.random.default_rng(n), Metric.parse(name)
    coefs, basis = rng.normal(size=(n, 4)), rng.normal(size=(60, 4))
    coefs[:, 0], basis[:, 0] = coefs[:, 0] + 50, 1
    found = function(torch.tensor(coefs), torch.tensor(basis), metric, 0.008)
    assert found.dtype == torch.float64
    assert found.numpy() == pytest.approx(metric.of(basis @ coefs.T, 0.008), abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_metrics_are_exact_however_loose_the_bounds(monkeypatch, seed):
    monkeypatch.setattr(metric_samples, "LEAST_BOUNDED", 0)
    monkeypatch.setattr(metric_samples, "TILE_DOSES", 0)
    monkeypatch.setattr(metric_samples, "TILE_SAMPLES", 100)
    coefs, basis = hard_coefs(seed, 900), BASIS[:400]
    coefs[:, 0] *= 1 + 30 * (seed > 3)
    metrics = [Metric.parse(name) for name in ("min", "D98%", "D70%", "D50%", "D2%", "D0.03cc")]
    expected = [metric.of(basis @ coefs.astype(float).T, 0.008) for metric in metrics]
    assert sample_metrics(coefs, basis, metrics, 0.008) == pytest.approx(
        np.array(expected), abs=2e-4
    )


def low_rank_coefs(seed, rows):
    """Eight ways to respond and some noise; a few voxels have a way of their own, or are alike."""
    rng = np.random.default_rng(seed)
    coefs = rng.normal(size=(rows, 8)) @ rng.normal(size=(8, 73)) / 20
    coefs += rng.normal(size=coefs.shape) * 0.002
    coefs[1::400] += rng.normal(size=coefs[1::400].shape) / 10
    coefs[:, 0] = rng.normal(60, 2, rows)
    coefs[: seed % 2 * rows // 4] = coefs[-1]
    return coefs.astype(np.float32)


@pytest.mark.parametrize("bounded", [0, np.inf])
@pytest.mark.parametrize("left_out", [0.03, 0.1, 0.9])
@pytest.mark.parametrize("seed", range(2))
def test_metrics_are_exact_however_rough_the_first_product(monkeypatch, seed, left_out, bounded):
    monkeypatch.setattr(metric_samples, "LEAST_BOUNDED", bounded)
    monkeypatch.setattr(low_rank, "_LEFT_OUT", left_out)
    coefs, basis = low_rank_coefs(seed, 1500), BASIS[:1500]
    axes = low_rank.LowRank(coefs, basis)
    voxels, samples, doses = (
        axes.of_coefs(coefs),
        axes.of_basis(basis),
        basis @ coefs.astype(float).T,
    )
    assert voxels.leading.shape[1] < 37
    errors = np.abs(samples.leading @ voxels.leading.T - doses)
    assert errors.max() > 0.01 and (errors <= np.outer(samples.rest, voxels.rest) + 1e-4).all()
    metrics = [Metric.parse(name) for name in ("min", "D98%", "D50%", "D0.03cc")]
    expected = np.array([metric.of(doses, 0.008) for metric in metrics])
    assert sample_metrics(coefs, basis, metrics, 0.008) == pytest.approx(expected, abs=2e-4)


def test_a_dose_that_no_error_moves_counts_when_it_is_just_the_level():
    coefs = hard_coefs(0, 900) / 100
    coefs[:300], coefs[:300, 0] = 0, 20
    volumes = sample_metrics(coefs, BASIS[:400], [Metric.parse("V20Gy")], 0.008)
    assert volumes == pytest.approx(100 / 3)
