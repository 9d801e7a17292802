import numpy as np
import pytest
import torch
from scipy import optimize

from torchplan.solver import lbfgs
from torchplan.solver.lbfgs import Memory


def with_gradient(function):
    @torch.enable_grad()
    def both(x):
        loss = function(leaf := x.detach().requires_grad_())
        return loss.detach(), torch.autograd.grad(loss, leaf)[0]

    return both


def minimise(function, x, iterations=20, steps=1, memory=None, **options):
    """The loss after each of some steps, which share their memory."""
    memory, losses = memory or Memory.blank(x), []
    for _ in range(steps):
        lbfgs.minimise(with_gradient(function), x, memory, iterations, **options)
        losses.append(float(function(x)))
    return losses


def scipy_optimum(function, start, lower, upper):
    def both(values):
        x = torch.tensor(values, requires_grad=True)
        loss = function(x)
        return loss.item(), torch.autograd.grad(loss, x)[0].numpy()

    bounds, options = optimize.Bounds(lower, upper), {"ftol": 1e-15, "gtol": 1e-10}
    return optimize.minimize(both, start, jac=True, bounds=bounds, options=options)


def least_squares(seed, units=1.0):
    rng = np.random.default_rng(seed)
    matrix, wanted = torch.tensor(rng.random((60, 30)) ** 4), torch.tensor(rng.uniform(0, 6, 60))
    return lambda x: (matrix @ (x * units) - wanted).square().sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def start(n, value=0.3):
    return torch.full((n,), value, dtype=torch.float64)


@pytest.mark.parametrize(
    ("function", "lower", "upper"),
    [
        (least_squares(0), 0, np.inf),
        (least_squares(1), 0.1, 0.7),
        (least_squares(2), -np.inf, np.inf),
        (lambda x: least_squares(3)(x).sqrt() + (x - 0.5).relu().square().sum(), 0, np.inf),
        (rosenbrock, 0, 0.8),
        (rosenbrock, 0, np.inf),
    ],
)
def test_it_reaches_scipys_optimum(function, lower, upper):
    x, expected = start(30), scipy_optimum(function, np.full(30, 0.3), lower, upper)
    losses = minimise(function, x, 30, 10, lower=lower, upper=upper)
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] == pytest.approx(expected.fun, rel=1e-8, abs=1e-9)
    assert x.detach().numpy() == pytest.approx(expected.x, abs=1e-4)
    assert np.array_equal(x.detach().numpy() == lower, expected.x == lower)


def test_the_scale_undoes_the_variables_units():
    units = torch.logspace(-3, 3, 30, dtype=torch.float64)
    plain, scaled = start(30), 0.3 / units
    minimise(least_squares(0), plain, 8)
    minimise(least_squares(0, units), scaled, 8, scale=1 / units)
    assert torch.allclose(scaled * units, plain, atol=1e-8)


def test_curvature_carries_over_steps_in_the_memory():
    whole, first = start(30), start(30)
    minimise(rosenbrock, whole, 20)
    memory = Memory.blank(first)
    assert lbfgs.minimise(with_gradient(rosenbrock), first, memory, 10) == 10
    second = first.clone()
    minimise(rosenbrock, second, 10, memory=Memory(*(own.clone() for own in memory)))
    assert torch.allclose(second, whole, atol=1e-8)


def test_it_starts_from_outside_the_bounds_and_backs_away_from_nan():
    x = start(3, -5.0)
    minimise(lambda x: (-(1 - x).log() - 20 * x).sum(), x, 50)
    assert x.tolist() == pytest.approx([0.95] * 3)


def test_variables_that_are_held_for_a_step_stay_put_and_move_again_later():
    function, x = least_squares(4), start(30)
    memory, rng = Memory.blank(x), np.random.default_rng(0)
    for _ in range(4):
        held, before = torch.tensor(rng.random(30) < 0.7), x.detach().clone()
        lower, upper = before * held, before.where(held, torch.inf)
        loss = minimise(function, x, 15, 3, memory, lower=lower, upper=upper)[-1]
        expected = scipy_optimum(function, before.numpy(), lower, upper)
        assert torch.equal(x[held], before[held])
        assert loss == pytest.approx(expected.fun, rel=1e-8)


def test_with_nothing_to_move_it_stops_at_the_bounds():
    x = start(30)
    losses = minimise(rosenbrock, x, lower=1.0, upper=1.0)
    assert losses == [0] and (x == 1).all()


def blurred(seed):
    """Least squares on overlapping Gaussians, and the mean of each four rows."""
    places = torch.linspace(0, 1, 240, dtype=torch.float64)
    matrix = (-0.5 * ((places[:, None] - places[::2]) / 0.012) ** 2).exp()
    wanted = torch.tensor(np.random.default_rng(seed).uniform(2, 6, 240))
    return lambda x: (matrix @ x - wanted).square().sum() / 2, 2 * matrix.view(60, 4, -1).mean(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(3))
def test_a_factor_of_the_hessian_leads_to_the_same_optimum_sooner(seed, dtype):
    function, factor = blurred(seed)
    expected, plain, x = (
        scipy_optimum(function, np.full(120, 0.3), 0, np.inf),
        start(120),
        start(120),
    )
    losses = minimise(function, x, 15, 20, factor=factor.to(dtype))
    without = minimise(function, plain, 15)
    assert losses[0] - expected.fun < (without[0] - expected.fun) / 2
    assert losses[-1] == pytest.approx(expected.fun, rel=1e-8)
    assert np.array_equal(x.detach().numpy() == 0, expected.x == 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_step_is_that_of_dense_bfgs_updates_from_the_factor(dtype):
    rng, eye = np.random.default_rng(0), torch.eye(20, dtype=torch.float64)
    factor, root, steps = (torch.tensor(rng.normal(size=(n, 20))) for n in (5, 30, 3))
    changes, gradient = steps @ root.T @ root, torch.tensor(rng.normal(size=20))
    model = lbfgs._Model(torch.stack([changes, steps]), torch.tensor([1, 2, 3]), factor.to(dtype))
    x, held = torch.ones(20, dtype=torch.float64), torch.arange(20) < 4
    bounds = x.where(held, -torch.inf), x.where(held, torch.inf)
    step = model.step(lbfgs._Point(x, None, gradient), *bounds)
    hessian = model._theta * eye + factor.T @ factor
    for s, y in zip(steps, changes, strict=True):
        bent = hessian @ s
        hessian += y.outer(y) / (y @ s) - bent.outer(bent) / (bent @ s)
    expected = torch.linalg.solve(hessian[4:, 4:], -gradient[4:])
    assert torch.allclose(step[4:], expected, atol=1e-6 if dtype == torch.float32 else 1e-12)
    assert not step[:4].any()
