from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load, save

from tests.conic import conic_optimum
from tests.toy import (
    BASE,
    COVER,
    EXPANSION,
    PATIENT,
    SPARE,
    MatrixFreeEngine,
    ToyEngine,
    toy_problem,
    true_excess,
    true_objective,
    true_value,
)
from torchplan import Case, InputError, Problem, SamplingSettings, TermSpec
from torchplan.anatomy import margin
from torchplan.anatomy.dvh import Metric
from torchplan.evaluate import Goal
from torchplan.planning.goal_terms import planned_from_goals
from torchplan.planning.planner import Planner
from torchplan.solver import constants
from torchplan.uncertainty import parse_at

ATS = ["nominal", "expected", "percentile", "worst-case"]
LIMITS = {
    "underdose": TermSpec("underdose", "CTV", 63, limit=1.0),
    "overdose": TermSpec("overdose", "Organ", 15, limit=2.0),
    "min": TermSpec("min", "CTV", 60),
    "max": TermSpec("max", "Organ", 30),
    "mean": TermSpec("mean", "Organ", 10),
    "dvh": TermSpec("dvh", "Organ", metric="D20%", limit=18, upper=True),
}
PERCENTILES = [replace(COVER, at="P10"), *BASE[1:]], [TermSpec("max", "Organ", 45, "P95")]


@pytest.fixture(params=[ToyEngine, MatrixFreeEngine], ids=["full", "partial"])
def engine(request, monkeypatch):
    """The second takes the default path: partial influence, with column generation."""
    monkeypatch.setattr(constants, "FEWEST_COLUMNS", 1)
    assert toy_problem(BASE, engine=request.param()).is_partial == (request.param is not ToyEngine)
    return request.param()


def under(spec, at):
    return replace(spec, at=("P95" if spec.is_upper else "P10") if at == "percentile" else at)


def solved(objectives, constraints=(), solver=None, **fields):
    plan = toy_problem(objectives, constraints, solver, **fields).solve()
    assert plan.status == "converged", plan.message
    assert plan.feasible
    assert (plan.weights >= 0).all()
    return plan


@pytest.mark.parametrize("at", ATS)
@pytest.mark.parametrize("kind", LIMITS)
@pytest.mark.slow
def test_every_constraint_ends_at_its_limit_on_recomputed_dose(kind, at, engine):
    limit, objectives = under(LIMITS[kind], at), BASE
    is_convex = at in ("nominal", "worst-case") and kind != "dvh"
    plan = solved(objectives, [limit], {"tolerance": 2e-4} if is_convex else {}, engine=engine)
    assert true_excess(limit, plan.weights) == pytest.approx(0, abs=0.1)
    if is_convex:
        best = true_objective(objectives, conic_optimum(objectives, [limit]))
        assert true_objective(objectives, plan.weights) == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("at", ATS)
@pytest.mark.parametrize("kind", LIMITS)
@pytest.mark.slow
def test_every_objective_is_traded_off_on_recomputed_dose(kind, at, engine):
    aim = replace(under(LIMITS[kind], at), weight=0.05)
    aim = replace(aim, limit=None) if kind.endswith("dose") else aim
    objectives = [aim, *BASE]
    plan = solved(objectives, engine=engine)
    found = true_objective(objectives, plan.weights)
    assert plan.objective == pytest.approx(found, rel=0.01)
    if at in ("nominal", "worst-case") and kind != "dvh":
        best = true_objective(objectives, conic_optimum(objectives))
        assert found == pytest.approx(best, rel=0.01)
    else:
        rivals = [conic_optimum(objectives[1:])]
        if kind != "dvh":
            rivals.append(conic_optimum([replace(aim, at="nominal"), *objectives[1:]]))
        assert found < 1.002 * min(true_objective(objectives, rival) for rival in rivals)
        assert true_value(aim, plan.weights) < 0.98 * true_value(aim, rivals[0])


@pytest.mark.parametrize("at", ["nominal", "expected", "P90", "worst-case"])
def test_the_total_weight_as_objective_and_as_constraint(at, engine):
    for objectives, constraints in (
        ([COVER, TermSpec("mu", at=at, weight=0.02)], []),
        ([COVER], [TermSpec("mu", at=at, limit=140)]),
    ):
        weights = solved(objectives, constraints, engine=engine).weights
        best = conic_optimum(objectives, constraints)
        assert float(weights.sum()) == pytest.approx(best.sum(), rel=0.005)
        assert true_objective(objectives, weights) == pytest.approx(
            true_objective(objectives, best), rel=0.01
        )


@pytest.mark.parametrize("at", ["nominal", "worst-case"])
def test_a_plan_with_several_constraints_reaches_the_conic_optimum(at, engine):
    objectives = [TermSpec("min", "CTV", 60, at, 1), TermSpec("mean", "Rest", 0, weight=0.2)]
    limits = [TermSpec("max", "CTV", 66, at), TermSpec("max", "Organ", 45, at), LIMITS["mean"]]
    weights = solved(objectives, limits, engine=engine).weights
    best = true_objective(objectives, conic_optimum(objectives, limits))
    assert true_objective(objectives, weights) == pytest.approx(best, rel=0.01)
    assert max(true_excess(limit, weights) for limit in limits) < 0.1


@pytest.mark.parametrize(
    "limit",
    [
        TermSpec("dvh", "CTV", at="P10", metric="D98%", limit=59, upper=False),
        TermSpec("dvh", "Organ", at="P95", metric="D0.03cc", limit=35, upper=True),
        TermSpec("dvh", "Organ", at="P90", metric="mean", limit=12, upper=True),
        TermSpec("mean", "CTV", 70, "P5", upper=False),
    ],
    ids=str,
)
def test_percentiles_of_metrics_end_at_their_limit_on_fresh_samples(limit):
    assert true_excess(limit, solved(BASE, [limit]).weights) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("structure", "gy", "percent", "at", "upper"),
    [
        ("Organ", 20, 25, "P90", True),
        ("CTV", 60, 95, "P10", False),
        ("Organ", 20, 25, "nominal", True),
    ],
)
def test_volume_limits_hold_to_a_tenth_of_a_gray(structure, gy, percent, at, upper):
    def limit(level_gy):
        metric = Metric("V", level_gy)
        return TermSpec("dvh", structure, at=at, metric=metric, limit=percent, upper=upper)

    weights, outwards = solved(BASE, [limit(gy)]).weights, 0.1 if upper else -0.1
    assert true_excess(limit(gy + outwards), weights) <= 1e-9
    assert true_excess(limit(gy - outwards), weights) > 0


@pytest.mark.parametrize("at", ATS)
@pytest.mark.slow
def test_unsampled_voxels_that_break_a_constraint_join(at):
    limit = under(TermSpec("max", "Rest", 48), at)
    flood = TermSpec("mean", "Rest", 100, upper=False, weight=1)
    planner = toy_problem([flood], [limit], sampling=SamplingSettings(max_voxels=20)).planner()
    before = len(planner.terms.voxels(1))
    while not planner.done:
        planner.step()
    assert planner.plan().status == "converged"
    assert before < len(planner.terms.voxels(1)) < len(PATIENT.voxels("Rest"))
    assert true_excess(limit, planner.plan().weights) == pytest.approx(0, abs=0.1)


def test_conflicting_constraints_are_named_with_their_violations():
    conflict = [TermSpec("min", "CTV", 58), TermSpec("max", "CTV", 50)]
    idle = TermSpec("max", "Rest", 200)
    plan = toy_problem([SPARE], [*conflict, idle]).solve()
    assert (plan.status, plan.feasible) == ("infeasible", False)
    assert all(str(limit) in plan.message for limit in conflict)
    assert str(idle) not in plan.message
    for limit in conflict:
        excess = true_excess(limit, plan.weights)
        assert plan.violations_gy[str(limit)] == pytest.approx(excess, abs=0.05)


def test_constraints_alone_give_a_feasible_plan():
    limits = [TermSpec("min", "CTV", 55, "P10"), TermSpec("max", "Organ", 60, "P95")]
    weights = solved([], limits).weights
    assert max(true_excess(limit, weights) for limit in limits) < 0.1


# The usual tolerance on the limit would be worth 0.25% of this objective.
TIGHT = {"constraint_tolerance_gy": 0.015}


@pytest.fixture(scope="module")
def plain():
    return solved(*PERCENTILES, TIGHT)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_scale_of_the_objective_weights_does_not_matter(plain, factor):
    plan = solved(
        [replace(spec, weight=spec.weight * factor) for spec in PERCENTILES[0]],
        PERCENTILES[1],
        TIGHT,
    )
    assert plan.objective / factor == pytest.approx(plain.objective, rel=0.003)
    assert plan.iterations < 2 * plain.iterations


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_engines_unit_does_not_matter(plain, factor):
    plan = solved(*PERCENTILES, TIGHT, engine=ToyEngine(factor))
    found = true_objective(PERCENTILES[0], plan.weights * factor)
    assert found == pytest.approx(true_objective(PERCENTILES[0], plain.weights), rel=0.003)
    assert plan.iterations < 2 * plain.iterations


def test_the_portable_products_give_the_same_plan(plain):
    problem = toy_problem(*PERCENTILES, TIGHT)
    for rows in problem.rows.values():
        rows.matrices[0].tuned = False
    plan = problem.solve()
    assert plan.status == "converged"
    assert plan.objective == pytest.approx(plain.objective, rel=0.003)


def test_a_spot_that_reaches_nothing_gets_no_weight(plain):
    assert plain.weights[-1] == 0


def test_used_spots_keep_the_least_weight(plain):
    least = 1.5 * float(plain.weights[plain.weights > 0].quantile(0.3))
    weights = solved(*PERCENTILES, min_weight=least).weights
    assert weights[weights > 0].min() >= least
    assert true_excess(PERCENTILES[1][0], weights) < 0.1
    stopped = toy_problem(*PERCENTILES, {"max_iterations": 40}, min_weight=least).solve().weights
    assert stopped[stopped > 0].min() >= least


def test_a_start_is_used_and_checked(plain):
    problem = toy_problem(*PERCENTILES, TIGHT)
    assert torch.equal(problem.planner(plain.weights).weights, plain.weights)
    assert problem.solve(np.zeros(50)).objective == pytest.approx(plain.objective, rel=0.003)
    with pytest.raises(InputError, match="50 spot weights"):
        problem.solve(-np.ones(50))


@pytest.mark.parametrize("size", [1e-6, 1e-8, 1e-25])
def test_a_start_whose_dose_is_lost_in_rounding_still_leads_to_the_optimum(size):
    problem = toy_problem(BASE)
    found = problem.solve(size * np.random.default_rng(0).random(50))
    assert found.objective == pytest.approx(problem.solve().objective, rel=0.01)


WISHES = [TermSpec("min", "CTV", 60, "P10", priority=1), TermSpec("mean", "Rest", 0, priority=2)]


@pytest.mark.parametrize(
    ("objectives", "solver", "fields", "stage"),
    [
        (PERCENTILES[0], {}, {}, "final"),
        (PERCENTILES[0], {"loop": "nested", "stopping": {"rule": "l2"}}, {}, "final"),
        (PERCENTILES[0], {}, {"min_weight": 3.0}, "least spot weight"),
        (WISHES, {}, {"sampling": SamplingSettings(max_voxels=10)}, "priority 2 of 2"),
    ],
)
def test_a_stored_state_continues_identically(objectives, solver, fields, stage):
    rest = TermSpec("max", "Rest", 50 if "sampling" in fields else 60)
    limits = [*PERCENTILES[1], rest, under(LIMITS["dvh"], "worst-case")]
    problem = toy_problem(objectives, limits, solver, **fields)
    first, second = problem.planner(), problem.planner()
    while first.step().stage != stage:
        assert not first.done
    if "sampling" in fields:
        assert len(first.terms.voxels(3)) > len(second.terms.voxels(3))
    second = Planner.restored(problem.program, load(save(first.state())))
    for _ in range(6):
        if not first.done:
            assert first.step().objective == second.step().objective
            assert torch.equal(first.weights, second.weights)
            assert first.done == second.done


def test_the_state_of_another_problem_is_refused():
    state = toy_problem([COVER]).planner().state()
    with pytest.raises(ValueError, match="does not fit"):
        Planner.restored(toy_problem(*PERCENTILES).program, state)


def test_organs_without_a_goal_are_spared_but_helper_structures_are_not():
    ctv = PATIENT.mask("CTV")
    drawn = {
        "PTV": margin(ctv, PATIENT.grid, 1),
        "Couch": ~PATIENT.body(),
        "Spot": ctv & (ctv.cumsum().reshape(ctv.shape) < 4),
    }
    gland = np.zeros_like(ctv)
    gland[:2, :2] = True
    patient = PATIENT.with_structures(drawn | {"Gland": gland})
    goals = [Goal("CTV", Metric.parse("D95%"), parse_at("P10"), 55, False)]
    case = Case(patient, "CTV", 60, ToyEngine(), goals=goals)
    objectives = planned_from_goals(case, patient.structures).objectives
    assert {term.structure for term in objectives if term.type == "mean"} == {
        "Gland",
        "Organ",
        "Normal tissue",
    }


def test_a_plan_from_goals_passes_them_on_recomputed_dose():
    goals = [
        Goal("CTV", Metric.parse("D95%"), parse_at("P10"), 55, False),
        Goal("Organ", Metric.parse("D0.03cc"), parse_at("P95"), 60, True),
        Goal("Organ", Metric.parse("V30Gy"), parse_at("nominal"), 50, True),
    ]
    case = Case(PATIENT, "CTV", 60, ToyEngine(), EXPANSION, goals=goals)
    plan = Problem(case).solve()
    assert plan.status == "converged"
    for g in goals:
        spec = TermSpec("dvh", g.structure, at=g.at, metric=g.metric, limit=g.limit, upper=g.upper)
        assert true_excess(spec, plan.weights) <= 0, str(g)


def test_a_solve_that_stops_in_its_first_stage_reports_the_violation_of_all_voxels():
    limit, sampling = TermSpec("max", "Rest", 20), SamplingSettings(max_voxels=10)
    fields = {"engine": MatrixFreeEngine(), "sampling": sampling}
    plan = toy_problem([COVER], [limit], {"max_iterations": 20}, **fields).solve()
    assert plan.status == "iteration_limit"
    assert plan.max_violation_gy == pytest.approx(true_excess(limit, plan.weights), abs=0.01)
