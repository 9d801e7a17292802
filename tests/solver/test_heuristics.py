"""Each check holds with its heuristic, and fails with it taken out."""

from unittest.mock import patch

import numpy as np
import pytest
import torch

from experiments.ablation import HEURISTICS, without
from tests.toy import BASE, COVER, MatrixFreeEngine, ToyEngine, toy_problem
from torchplan import Case, Goal, Problem, SolverSettings, TermSpec, phantom
from torchplan.dose import Beam, PencilBeamEngine, SpotSettings, place_spots
from torchplan.model.base import Source
from torchplan.solver import constants, iterate, lagrangian
from torchplan.solver.column_generation import wanted_columns
from torchplan.solver.lagrangian import Prediction, damp, gradient, merit_of, working_set
from torchplan.solver.refresh import diagnose
from torchplan.solver.schedule import Residuals, Schedule
from torchplan.terms.risk import Percentile, WorstCase


def started(*terms, start=None, **fields):
    planner = toy_problem(*terms, **fields).planner(start)
    return planner, planner.now, merit_of(planner.program, planner.now)


def preconditioner(state, merit):
    return lagrangian._preconditioner(state, merit, working_set(state, merit))


def steady_schedule(gap, violation):
    schedule = Schedule(SolverSettings(), constants.FINAL, False, False)
    for _ in range(6):
        schedule.weights_settled(Residuals(1, 1, gap, 1, violation, 1, 1, False))
    return schedule


def a_gap_that_stays_open_stiffens_the_penalties():
    return steady_schedule(gap=0.1, violation=0).penalty_scale < 0.5


def a_small_last_violation_gets_a_short_round():
    return steady_schedule(gap=0, violation=2).iterations < SolverSettings().refresh_every / 2


def fitted_percentile(spread_gy, beyond_gy):
    risk = Percentile(Source("expanded"), torch.arange(1), 95, 2, 0, 1.0, plain=False)
    risk.fit(torch.tensor([[50, spread_gy]]), torch.tensor([50 + beyond_gy]), None, 1.0)
    return risk


def a_flat_voxel_keeps_a_bounded_curvature():
    risk, coefs = fitted_percentile(0.0, 0.1), torch.tensor([[50, 0.0]])
    return torch.autograd.functional.hessian(lambda c: risk(c).sum(), coefs).abs().max() < 100


def a_skewed_voxel_does_not_overstate_its_spread():
    return fitted_percentile(0.1, 3.0)(torch.tensor([[50, 1.0]])) < 60


def a_scenario_that_was_briefly_not_the_worst_still_counts():
    risk = WorstCase(Source("robust"), torch.arange(1), 2, 1.0, 1.0)
    risk.refresh(torch.tensor([[50, 0.5]]))
    return risk.log_shares.exp().min() > 0.05


def stiff_penalties_get_a_precise_hessian():
    planner, state, _ = started(BASE)
    state.schedule.penalty_scale = 0.05
    return preconditioner(state, merit_of(planner.program, state))[1].dtype == torch.float64


def the_working_set_foresees_the_voxels_that_will_matter():
    limits = [TermSpec("max", name, gy) for name, gy in (("Organ", 30), ("Rest", 55), ("CTV", 64))]
    return max(toy_problem([COVER], limits).planner().step().violations_gy.values()) < 15


def a_round_starts_with_the_whole_problems_gradient():
    _, state, merit = started(BASE)
    found = (working := working_set(state, merit)).linearised(merit, state.cast)[2]
    return (found - gradient(state, merit) * working.columns).norm() < 1e-5 * found.norm()


def columns_for_one_spot_in_use(known):
    _, state, merit = started(BASE, start=torch.eye(50)[24])
    state.columns = known
    with patch.object(constants, "FEWEST_COLUMNS", 1):
        return wanted_columns(state, merit, priced=False)


def spots_that_ask_for_weight_are_expanded():
    return len(columns_for_one_spot_in_use(np.array([24]))) > 1


def idle_spots_are_dropped():
    return len(columns_for_one_spot_in_use(np.arange(50))) < 50


def box_planner(spacing_mm):
    patient = phantom("water-box").resampled(6)
    lattice = SpotSettings(spacing_mm=spacing_mm, layer_spacing_mm=spacing_mm)
    engine = PencilBeamEngine(patient, place_spots(patient, "CTV", [Beam(0)], lattice))
    return Problem(Case(patient, "CTV", 60, engine, objectives=[COVER])).planner()


def spots_that_overlap_closely_are_thinned():
    planner = box_planner(1.5)
    planner.weights.mul_(torch.linspace(0.9, 1.1, len(planner.weights)))
    with patch.object(constants, "FEWEST_COLUMNS", 1):
        iterate.enter_stage(planner.program, planner.now, 1)
    return planner.weights.count_nonzero() < 0.7 * len(planner.weights)


def a_solve_does_not_stop_while_other_spots_would_pay():
    problem = toy_problem(BASE, engine=MatrixFreeEngine())
    with patch.multiple(constants, CORRECT_EVERY=1000, FEWEST_COLUMNS=1):
        lone = problem.solve(torch.eye(50)[24])
    return lone.objective < 1.05 * problem.solve().objective


def a_warm_start_knows_the_price_of_a_mean_dose():
    terms = [COVER, TermSpec("mean", "Organ", 0, weight=0.3)]
    _, state, _ = started(terms, start=torch.eye(50)[24], engine=MatrixFreeEngine())
    return float(state.multipliers[1]) == pytest.approx(0.3)


def weak_spots_are_not_expanded():
    planner = box_planner(12)
    planner.weights.detach()[::2] *= 0.01
    iterate.enter_stage(planner.program, planner.now, 1)
    return not planner.weights[::2].any()


def the_scale_outlasts_a_round_that_meets_every_objective():
    planner = toy_problem([COVER]).planner()
    first = planner.now.counters.gradient_scale
    planner.step()
    return planner.now.counters.gradient_scale > first / 10


def objective_after(iterations, **fields):
    return toy_problem(BASE, (), {"max_iterations": iterations}, **fields).solve().objective


def few_iterations_come_near_the_optimum():
    return objective_after(20) < 1.02 * objective_after(1000)


class UnevenEngine(ToyEngine):
    def influence(self, points_mm, error):
        return super().influence(points_mm, error) * np.resize([1, 30], 50)

    def fingerprint(self):
        return "uneven"


def the_units_of_single_spots_hardly_matter():
    scale = preconditioner(*started(BASE, engine=UnevenEngine())[1:])[0]
    return scale[24] > 2 * scale[25]


def a_heavy_spot_takes_larger_steps_than_its_neighbour():
    scale = preconditioner(*started(BASE, start=1 + 20 * torch.eye(50)[24])[1:])[0]
    return scale[24] > 2 * scale[25]


def a_round_that_gains_less_than_foreseen_shortens_the_next():
    def move(shortfall):
        planner, state, merit = started(BASE)
        start, now = state.cast, merit(state.terms.values, state.cast)
        damp(state, merit, Prediction(now * 3, now * (1 - shortfall), start @ start / 100), 0)
        planner.step()
        return (state.cast - start).norm()

    return move(shortfall=1) < move(shortfall=0) / 2


def a_metric_is_held_tighter_than_each_voxel():
    limit = TermSpec("metric", "Organ", metric="D20%", limit=18, upper=True)
    roles = toy_problem([COVER], [limit, TermSpec("max", "Organ", 45)]).planner().now.roles
    return roles[1].unit_gy < roles[2].unit_gy


def voxels_past_the_rank_keep_a_share_of_the_gradient():
    limit = TermSpec("metric", "Organ", metric="D20%", limit=18, upper=True)
    term = toy_problem([COVER], [limit]).planner().terms.terms[1]
    below, above = term._log_shares(torch.tensor([17.0, 19.0]), torch.tensor([18.0]))
    return above > below + 1


def scale_added_by_a_goal(at):
    planner = toy_problem([], goals=[Goal("CTV", "D95%", at, 56, False)]).planner()
    for _ in range(4):
        planner.step()
    now, dose_scale_gy = diagnose(planner.program, planner.now), planner.terms.dose_scale_gy
    return now.scale - now.objective - planner.now.counters.gradient_scale * dose_scale_gy


def elastic_limits_count_in_what_is_a_small_change():
    with without("noise in the scale"):
        return scale_added_by_a_goal("nominal") > 1e-6


def sampling_noise_counts_in_what_is_a_small_change():
    with without("elastic limits in the scale"):
        return scale_added_by_a_goal("P10") > 1e-6


def test_spots_that_join_in_the_round_that_would_stop_get_a_round_of_their_own():
    problem = toy_problem(BASE, engine=MatrixFreeEngine())
    best = problem.solve().objective
    for every in 3, 4, 5:  # a lone spot has settled by one of these rounds
        with patch.multiple(constants, CORRECT_EVERY=every, FEWEST_COLUMNS=1):
            assert problem.solve(torch.eye(50)[24]).objective < 1.05 * best


CHECKS = {
    "stiffening": a_gap_that_stays_open_stiffens_the_penalties,
    "feasibility restoration": a_small_last_violation_gets_a_short_round,
    "spread floor": a_flat_voxel_keeps_a_bounded_curvature,
    "bounded delta-factors": a_skewed_voxel_does_not_overstate_its_spread,
    "half steps of worst-case shares": a_scenario_that_was_briefly_not_the_worst_still_counts,
    "float64 when stiff": stiff_penalties_get_a_precise_hessian,
    "margins that follow the changes": the_working_set_foresees_the_voxels_that_will_matter,
    "aligned gradient": a_round_starts_with_the_whole_problems_gradient,
    "adding columns": spots_that_ask_for_weight_are_expanded,
    "dropping columns": idle_spots_are_dropped,
    "pruning": weak_spots_are_not_expanded,
    "thinning": spots_that_overlap_closely_are_thinned,
    "pricing before a stop": a_solve_does_not_stop_while_other_spots_would_pay,
    "warm multipliers": a_warm_start_knows_the_price_of_a_mean_dose,
    "slow fall of the gradient scale": the_scale_outlasts_a_round_that_meets_every_objective,
    "clusters": few_iterations_come_near_the_optimum,
    "scaled weights": the_units_of_single_spots_hardly_matter,
    "small steps for light spots": a_heavy_spot_takes_larger_steps_than_its_neighbour,
    "proximal damping": a_round_that_gains_less_than_foreseen_shortens_the_next,
    "tighter metrics": a_metric_is_held_tighter_than_each_voxel,
    "slow shares beyond the rank": voxels_past_the_rank_keep_a_share_of_the_gradient,
    "elastic limits in the scale": elastic_limits_count_in_what_is_a_small_change,
    "noise in the scale": sampling_noise_counts_in_what_is_a_small_change,
}


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_heuristic_does_its_job(name):
    assert CHECKS[name]()
    with without(name):
        assert not CHECKS[name]()
