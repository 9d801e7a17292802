from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import torch

from tests.toy import COVER, toy_case, toy_problem, true_excess, true_value
from torchplan import InputError, SamplingSettings, TermSpec
from torchplan.solver.lagrangian import gradient, merit_of, working_set
from torchplan.solver.merit import Role
from torchplan.solver.refresh import refresh
from torchplan.solver.schedule import Schedule
from torchplan.solver.state import State
from torchplan.terms.term_set import TermSet

SPREADS = ["sampled", "diagonal", "order1", "order2", "full"]
WEIGHTS = torch.from_numpy(np.random.default_rng(0).uniform(8, 20, 50) * np.linspace(1.5, 0.1, 50))
WEIGHTS[-1] = 0
MEASURES = [
    TermSpec("underdose", "CTV", 70),
    TermSpec("overdose", "Organ", 20),
    TermSpec("min", "CTV", 70),
    TermSpec("max", "Organ", 20),
    TermSpec("mean", "Organ", 10),
    TermSpec("mean", "CTV", 80, upper=False),
    TermSpec("dvh", "CTV", metric="D95%", limit=70, upper=False),
    TermSpec("dvh", "Organ", metric="D0.03cc", limit=20, upper=True),
    TermSpec("metric", "Organ", metric={"geud": 6}, limit=10, upper=True),
    TermSpec("mu", limit=100),
]
SPECS = [
    replace(spec, at=at, weight=1)
    for spec in MEASURES
    for at in ("nominal", "expected", "P95" if spec.is_upper else "P10", "worst-case")
]


@cache
def problem():
    return toy_problem(SPECS)


def fitted(spread):
    terms = TermSet(problem().layout, problem().rows, spread).double()
    terms.refresh(WEIGHTS, problem().basis.double())
    terms.refresh(WEIGHTS, problem().basis.double(), fine=True)
    return terms


def nearby(seed, share):
    generator = torch.Generator().manual_seed(seed)
    return WEIGHTS * (1 + share * torch.randn(50, generator=generator, dtype=torch.float64))


def assert_gradients(function, weights):
    """Each of the function's outputs has the slope that central differences give."""
    for seed in (1, 2):
        direction = nearby(seed, 1.0) - WEIGHTS
        above, below = (function(weights + step * direction) for step in (1e-6, -1e-6))
        slopes = torch.autograd.functional.jvp(function, weights, direction)[1]
        assert (slopes != 0).all()
        assert torch.allclose(slopes, (above - below) / 2e-6, rtol=1e-4, atol=1e-6)


def values(terms, weights):
    return torch.stack([term(d) for term, d in zip(terms.terms, terms(weights), strict=True)], -1)


@pytest.mark.parametrize("spread", SPREADS)
def test_every_term_passes_a_finite_difference_check(spread):
    terms = fitted(spread)
    assert_gradients(lambda weights: values(terms, weights), nearby(0, 0.05))


@cache
def recomputed():
    return [true_value(spec, WEIGHTS) for spec in SPECS]


@pytest.mark.parametrize("spread", SPREADS)
def test_after_a_refresh_every_term_has_its_recomputed_value(spread):
    for spec, found, true in zip(SPECS, values(fitted(spread), WEIGHTS), recomputed(), strict=True):
        root = 0.5 if spec.type.endswith("dose") else 1
        assert float(found) ** root == pytest.approx(true**root, abs=0.1), str(spec)


def test_the_sampled_spread_has_the_gradient_of_the_recomputed_percentile():
    terms, weights = fitted("sampled"), WEIGHTS.clone().requires_grad_()
    found = values(terms, weights)
    for spec, value in zip(SPECS, found, strict=True):
        if spec.at.kind == "percentile" and spec.type in ("underdose", "overdose", "mean"):
            slopes = torch.autograd.grad(value, weights, retain_graph=True)[0]
            step = 0.3 * slopes / slopes.norm()
            rise = true_value(spec, WEIGHTS + step) - true_value(spec, WEIGHTS - step)
            assert rise / 0.6 == pytest.approx(float(slopes.norm()), rel=0.02), str(spec)


@pytest.mark.parametrize("as_objectives", [True, False])
@pytest.mark.parametrize("spread", SPREADS)
def test_the_solvers_working_copy_passes_a_finite_difference_check(spread, as_objectives):
    terms, program = fitted(spread), problem().program
    with patch.object(type(program), "term_set", return_value=terms):
        state = State.blank(program, WEIGHTS, Schedule.first(program.settings), None)
    state.changes_gy = [change + 100 for change in state.changes_gy]
    weight = 1.0 if as_objectives else None
    state.roles = [Role(index, term, weight, 0.0, 1.0) for index, term in enumerate(terms.terms)]
    merit = merit_of(program, state)
    working = working_set(state, merit)

    def loss(weights):
        return merit(working.doses(weights), weights)

    for direction in torch.eye(50, dtype=torch.float64)[[10, 17, 24, 31, 38]]:
        weights = nearby(0, 0.01)
        value, _, slopes = working.linearised(merit, weights)
        rise = loss(weights + 1e-5 * direction) - loss(weights - 1e-5 * direction)
        assert float(value) == pytest.approx(float(loss(weights)))
        assert float(slopes @ direction) == pytest.approx(float(rise) / 2e-5, rel=1e-5)

    found = working.linearised(merit, WEIGHTS)[2]
    expected = gradient(state, merit) * working.columns
    assert (found - expected).norm() < 1e-3 * expected.norm()


def one_by_one(merit, values):
    """The merit from each term's own functions, with no hinges."""
    doses = [values[places] for places in merit.places]
    return sum(
        role.cost * role.term(doses[role.index])
        if role.is_smooth
        else merit.penalties[role.index](role.term.local_excess(doses[role.index]))
        for role in merit.roles
    )


@pytest.mark.parametrize("weight", [None, 1.0, -3.0])
@pytest.mark.parametrize("worst_case", [False, True])
def test_the_kernels_give_autograds_merit_and_gradient_term_by_term(weight, worst_case):
    specs = [spec for spec in SPECS if worst_case or spec.at.kind != "worst-case"]
    state, merit, _ = rough_working_set(specs, WEIGHTS)
    roles = [replace(r, weight=weight) for r in merit.roles if r.is_smooth or weight != -3]
    state.roles, state.multipliers = roles, [own + 0.01 for own in state.multipliers]
    merit, weights = merit_of(toy_problem(specs).program, state), nearby(3, 0.02).float()
    reader, coefs = state.terms.reader(), state.terms.coefs(weights)
    assert (reader._readings is None) == worst_case
    doses, pullback = reader.linearised(coefs, weights)
    value, by_dose, _ = merit.linearised(doses, weights)
    leaves = {source: own.clone().requires_grad_() for source, own in coefs.items()}
    expected = one_by_one(merit, reader(leaves, weights))
    assert float(value) == pytest.approx(expected.item(), rel=1e-5)
    assert float(merit(doses, weights)) == pytest.approx(expected.item(), rel=1e-5)
    slopes = torch.autograd.grad(expected, [*leaves.values()])
    for found, own in zip(pullback(by_dose)[0].values(), slopes, strict=True):
        assert (found - own).norm() < 1e-4 * own.norm()


def test_two_roles_of_one_term_add_up():
    state, merit, _ = rough_working_set(SPECS, WEIGHTS)
    smooth = replace(merit, roles=[role for role in merit.roles if role.is_smooth])
    opposed = [replace(role, weight=-3 * role.weight) for role in smooth.roles]
    both, given = replace(smooth, roles=[*smooth.roles, *opposed]), (state.terms.values, state.cast)
    expected = -2 * float(one_by_one(smooth, given[0]))
    assert float(both(*given)) == pytest.approx(expected, rel=1e-5)
    assert float(both.linearised(*given)[0]) == pytest.approx(expected, rel=1e-5)


def rough_working_set(specs, weights):
    """In float32, where the copy is rounded and holds the higher coefficients of smooth terms."""
    planner = toy_problem(specs, (), {"damping": 1}).planner(weights)
    program, state = planner.program, planner.now
    state.schedule.stage = 1
    refresh(program, state, thorough=True)
    return state, merit_of(program, state), working_set(state, merit_of(program, state))


def test_a_rough_working_set_starts_at_the_whole_problems_doses_and_gradient():
    state, merit, working = rough_working_set(SPECS, WEIGHTS)
    assert torch.allclose(working.doses(state.cast), state.terms.values, atol=1e-3)
    found = working.linearised(merit, state.cast)[2]
    expected = gradient(state, merit) * working.columns
    assert (found - expected).norm() < 1e-5 * expected.norm()


def test_a_rough_working_set_gains_nothing_beyond_a_met_objective():
    state, merit, working = rough_working_set([replace(COVER, at="P10")], WEIGHTS / 10)
    plenty = 1000 * state.cast
    assert merit(working.doses(plenty), plenty) == 0


def test_a_batch_equals_its_members():
    terms, batch = fitted("sampled"), torch.stack([nearby(seed, 0.1) for seed in range(3)])
    expected = torch.stack([values(terms, weights) for weights in batch])
    assert torch.allclose(values(terms, batch), expected)


@pytest.mark.parametrize("upper", [True, False])
def test_a_volume_limit_is_broken_exactly_when_its_dose_form_is(upper):
    specs = [
        TermSpec("dvh", "Organ", metric="V35Gy", limit=limit, upper=upper)
        for limit in np.arange(0, 100.1, 2.5)
    ]
    terms = toy_problem([], specs).program.term_set(None)
    doses = terms(WEIGHTS.float())
    broken = [float(term.excess(d)) > 0 for term, d in zip(terms.terms, doses, strict=True)]
    assert broken == [true_excess(spec, WEIGHTS) > 1e-9 for spec in specs]
    assert len(set(broken)) == 2


def test_a_quadratic_term_does_not_depend_on_voxel_sampling():
    spec = TermSpec("overdose", "Rest", 0, weight=1)
    terms = toy_problem([spec], sampling=SamplingSettings(max_voxels=150)).program.term_set(None)
    assert len(terms.voxels(0)) < 250
    found = float(values(terms, WEIGHTS.float()))
    assert found == pytest.approx(true_value(spec, WEIGHTS), rel=0.05)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: TermSpec("maximum", "CTV", 1), "unknown type"),
        (lambda: TermSpec("max", "CTV"), "needs its dose_gy"),
        (lambda: TermSpec("mu", "CTV"), "takes no structure"),
        (lambda: TermSpec("max", "CTV", 1, weight=-1), "weight"),
        (lambda: toy_case([TermSpec("max", "CVT", 1, weight=1)]), "CTV"),
        (lambda: toy_case([COVER, TermSpec("max", "CTV", 1, priority=1)]), "every one a priority"),
        (lambda: toy_case([COVER], [COVER]), "takes no weight"),
        (lambda: toy_problem([replace(COVER, weight=0)]), "nothing to plan for"),
    ],
)
def test_impossible_terms_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
