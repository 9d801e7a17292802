"""The solver as init, step and stop. A solve is

    state = init(program, start, roles)
    while stop(program, state) is None:
        step(program, state)

Each function leaves the state refreshed: its terms and its diagnostics are those of its weights.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchplan.errors import InputError
from torchplan.solver import constants as c
from torchplan.solver.column_generation import chosen_spots, generate_columns, leave_coarse_rows
from torchplan.solver.constraint_generation import generate_constraints
from torchplan.solver.diagnostics import structure_percentiles
from torchplan.solver.lagrangian import damp, descend, merit_of
from torchplan.solver.merit import Role
from torchplan.solver.program import Program
from torchplan.solver.refresh import (
    correct,
    correct_all,
    diagnose,
    exact_refresh,
    last_refresh,
    refresh,
)
from torchplan.solver.schedule import Residuals, Schedule
from torchplan.solver.state import State
from torchplan.terms.term_set import TermSet

Status = Literal["converged", "iteration_limit", "infeasible"]


def init(program: Program, start: Tensor, roles: Callable[[TermSet], Sequence[Role]]) -> State:
    """The state at the weights `start` [n_spots], in which the terms have these `roles`."""
    schedule, columns = Schedule.first(program.settings), None
    if program.rows is None:
        columns = np.arange(len(start))
        if (chosen := chosen_spots(start)).any():
            start, columns, schedule.stage = start * chosen, np.flatnonzero(chosen), c.FINAL
    state = State.blank(program, start, schedule, columns)
    state.roles, counters = roles(state.terms), state.counters
    if columns is not None:
        correct_all(program, state)
    refresh(program, state)
    state.history.push(structure_percentiles(state.terms))
    counters.gradient_scale = counters.first_scale = _opening_scale(state) or 1.0
    if columns is not None and schedule.is_final:
        _open_multipliers(state)
    counters.corrected = 1 - c.CORRECT_EVERY  # the first round moves far
    return state


def restore(program: Program, tensors: Mapping[str, Tensor]) -> State:
    """The state that gave these `to_tensors`. It goes on with the same rounds."""
    state = State.from_tensors(program, tensors)
    diagnose(program, state)
    return state


def step(program: Program, state: State) -> None:
    """One round: descend, refresh, and see whether the stage has converged."""
    settings, schedule, counters = program.settings, state.schedule, state.counters
    merit, left = merit_of(program, state), settings.max_iterations - counters.iterations
    prediction = descend(state, merit, min(schedule.iterations, left))
    counters.rounds += 1
    since, rebuilt = counters.rounds - counters.corrected, None
    if state.columns is not None and since % c.CORRECT_EVERY == 0:
        if not state.is_coarse and not schedule.is_restoring:
            rebuilt = generate_columns(program, state, merit)
        if since >= c.FINAL_CORRECT_EVERY or not schedule.is_final:
            correct_all(program, state)
    holding = schedule.holding
    before = now = refresh(program, state, sample=not holding)
    if not np.isfinite(now.merit):
        raise InputError("The objective overflowed: its weights or the doses are too large.")
    # Only a percentile with its own gradient errs in curvature alone.
    is_tangent = schedule.stage and any(risk.n_folded for risk in state.terms.risks)
    if is_tangent and not settings.is_published and counters.corrected < counters.rounds:
        damp(state, merit, prediction, c.PROXIMAL_NOISE * settings.tolerance * now.scale)
    floors = c.SCALE_DECAY * counters.gradient_scale, c.LEAST_SCALE * counters.first_scale
    counters.gradient_scale = max(now.gradient_scale, *floors)
    counters.multiplier_sum, counters.objective = now.multiplier_sum, now.objective

    settled = schedule.weights_settled(now)
    if holding and settled:
        now = refresh(program, state)
    if settled or not holding:
        state.history.push(structure_percentiles(state.terms))
        settled = schedule.accepts(settled, before, now, state.history)
    if rebuilt is not None:
        counters.priced = now.merit
    if settled and schedule.is_final:
        if rebuilt or _adds_columns(program, state, now):
            schedule.settled_merit = None  # a whole round shows what the new spots gain
        else:
            holds = settings.is_published or schedule.confirms(now, last_refresh(program, state))
            counters.converged = not generate_constraints(program, state) and holds
    elif settled:  # with columns, a further stage would cost more in corrections than it saves
        enter_stage(program, state, schedule.stage + 1 if state.columns is None else c.FINAL)
        if state.columns is None:  # pruned spots leave hot voxels that the next round cools
            generate_constraints(program, state)


def _adds_columns(program: Program, state: State, now: Residuals) -> bool:
    """Before a stop: take in the spots that would pay, unless the last ones gained nothing."""
    counters, allowed = state.counters, program.settings.tolerance * now.scale
    if state.columns is None or (counters.priced and now.merit > counters.priced - allowed):
        return False
    counters.priced = now.merit
    if not generate_columns(program, state, merit_of(program, state), shrink=False):
        return False
    refresh(program, state)
    return True


def stop(program: Program, state: State) -> Status | None:
    """Why the solve is over, or None if it is not."""
    counters = state.counters
    if counters.converged:
        return "converged"
    is_unbounded = counters.multiplier_sum >= c.INFEASIBLE_MULTIPLIERS * counters.gradient_scale
    if is_unbounded and state.schedule.has_stalled:
        return "infeasible"
    return "iteration_limit" if counters.iterations >= program.settings.max_iterations else None


def enter_stage(program: Program, state: State, stage: int) -> None:
    """Go on from the same weights, with that stage's rows and samples."""
    if was_coarse := state.is_coarse:
        leave_coarse_rows(program, state)
        correct(state)  # to first order, and soon again: the next rounds move far
        state.counters.corrected -= c.FINAL_CORRECT_EVERY - c.CORRECT_EVERY
    state.schedule.stage, state.near = stage, []
    _restart(state)
    if not was_coarse:
        correct_all(program, state)
    refresh(program, state)


def finish(program: Program, state: State) -> None:
    """Make the figures of a state that stops short true, on the exact dose of all voxels."""
    enter_stage(program, state, c.FINAL)
    generate_constraints(program, state)
    exact_refresh(program, state)


def change_roles(program: Program, state: State, roles: Sequence[Role]) -> None:
    """Go on with other objectives. The multipliers are scaled to their gradient."""
    counters, state.roles = state.counters, roles
    refresh(program, state)
    scale = _opening_scale(state) or counters.gradient_scale
    state.multipliers = [own * (scale / counters.gradient_scale) for own in state.multipliers]
    counters.gradient_scale = counters.first_scale = scale
    counters.multiplier_sum = diagnose(program, state).multiplier_sum
    state.schedule.penalty_scale, state.proximal_weight = 1.0, 0 * state.proximal_weight
    state.memory.forget()
    _restart(state)


def change_bounds(program: Program, state: State, lower: Tensor, upper: Tensor) -> None:
    """Go on within other bounds [n_spots] on the weights."""
    state.lower, state.upper = lower, upper
    torch.clamp(state.weights, lower, upper, out=state.weights)
    correct(state)
    refresh(program, state)
    _restart(state)


def _open_multipliers(state: State) -> None:
    """Near the optimum, an objective of one number that is above its level has its whole cost as
    its multiplier. From zero, that would take the longer the nearer it is to that level."""
    for role in (role for role in state.roles if not (role.is_limit or role.is_smooth)):
        own, figures = state.multipliers[role.index], state.diagnostics.figures[role.index]
        if len(own) == 1 and figures.excess_gy > role.bound_gy:
            own.fill_(role.cost)


def _restart(state: State) -> None:
    state.schedule.restart()
    state.counters.converged, state.counters.priced = False, None


def _opening_scale(state: State) -> float:
    """The objective's slope if every term were missed by a dose scale."""
    aims = [role for role in state.roles if role.weight]
    aims = [role for role in aims if not role.is_limit] or aims
    return sum(role.slope(state.terms.dose_scale_gy) for role in aims)
