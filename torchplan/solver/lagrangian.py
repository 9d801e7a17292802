"""One round of descent: L-BFGS on a working set, then the multiplier step.

This is the bound-constrained Lagrangian method (Nocedal and Wright, Numerical Optimization, 2006,
Algorithm 17.4), with a fixed number of inner iterations.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchplan.solver import constants as c
from torchplan.solver import lbfgs
from torchplan.solver.curvature import hessian_factor
from torchplan.solver.merit import Linear, Merit, Proximal
from torchplan.solver.penalty import Penalty
from torchplan.solver.program import Program
from torchplan.solver.state import State
from torchplan.solver.working_set import WorkingSet
from torchplan.terms.reader import Coefs


class Prediction(NamedTuple):
    """The merit `before` a round and, by its working set, `after` it; and the squared `move`."""

    before: Tensor
    after: Tensor
    move: Tensor


def proximal_of(program: Program, state: State) -> Proximal | None:
    """The part of the objective that reads the weights themselves."""
    if program.anchor is None:
        return state.ridge
    anchor = program.anchor.to(state.cast)
    return Proximal(c.ANCHOR * state.counters.objective / anchor.square().sum(), anchor)


def merit_of(program: Program, state: State) -> Merit:
    """The function that the next round descends."""
    counters, prices = state.counters, None if state.prices is None else Linear(state.prices)
    penalties = {
        role.index: Penalty(
            state.multipliers[role.index],
            role.cost,
            role.bound_gy,
            state.schedule.penalty_scale * role.unit_gy,
            counters.gradient_scale + counters.multiplier_sum if role.is_limit else role.cost,
        )
        for role in state.roles
        if not role.is_smooth
    }
    of_weights = [own for own in (proximal_of(program, state), prices) if own]
    return Merit(state.roles, penalties, state.terms.places, of_weights)


def _coefs(state: State) -> Coefs:
    state.coefs = state.coefs or state.terms.coefs(state.cast)
    return state.coefs


def gradient(state: State, merit: Merit, priced: bool = False) -> Tensor:
    """That of the whole problem, [n_spots]. If `priced`, also for the spots that are no columns."""
    terms, weights = state.terms, state.cast
    doses, pullback = terms.reader().linearised(_coefs(state), weights)
    _, by_dose, total = merit.linearised(doses, weights)
    by_coefs, by_weight = pullback(by_dose)
    for source, grads in by_coefs.items():
        total += terms.rows[source].adjoint(weights, grads, priced)
    return total + by_weight


def working_set(state: State, merit: Merit) -> WorkingSet:
    """Its spots are those in use, and those whose gradient would raise them."""
    terms, slopes, weights = state.terms, gradient(state, merit), state.weights
    free = state.movable & ((weights > state.lower) | (slopes < 0))
    state.gradient_norm = float((slopes * free).norm())
    live = _near(state, merit, doses := terms.doses, merit.rooms(doses), limits=False)
    # A limit must be foreseen closely. Other terms do well with the right gradient alone.
    folded = {terms.risk_of[role.index] for role in merit.roles if not role.is_smooth}
    working = WorkingSet(terms, live, free | (weights > 0), state.cast, _coefs(state), folded)
    working.align(merit, slopes)
    return working


def _near(
    state: State, merit: Merit, doses: Sequence[Tensor], rooms: dict[int, Tensor], limits: bool
) -> list[Tensor]:
    """Each risk measure's places that are within their margin of mattering, or within a smaller
    one of mattering to the `limits`: the terms that have multipliers, and so `rooms`."""
    least, share = c.MARGIN * state.terms.dose_scale_gy, c.LIMIT_MARGIN_SHARE if limits else 1.0
    margins = share * (least + c.MARGIN_CHANGES * torch.cat(state.changes_gy))
    slack, none = torch.full_like(margins, torch.inf), margins[:0]
    for role in (role for role in merit.roles if not (limits and role.is_smooth)):
        own, places = doses[role.index], merit.places[role.index]
        own = role.term.slack(own, rooms.get(role.index, none)) if len(own) > 1 else own - torch.inf
        slack.index_copy_(0, places, slack.index_select(0, places).minimum(own))
    near = (slack < margins).split([*map(len, state.changes_gy)])
    counts = torch.stack([mask.sum() for mask in near]).tolist()
    return [mask.nonzero_static(size=n)[:, 0] for mask, n in zip(near, counts, strict=True)]


def _subsampled(state: State, merit: Merit) -> tuple[Merit, Merit | None]:
    """The merit on samples of its largest terms, with a linear term that keeps its value and its
    gradient here, as in variance reduction (Johnson and Zhang, NIPS 2013); and what it lacks."""
    roles = [replace(role, term=role.term.subsampled()) for role in merit.roles]
    pairs = [pair for pair in zip(merit.roles, roles, strict=True) if pair[0] != pair[1]]
    if not pairs or not state.counters.subsampling:
        return merit, None
    both = [role for old, new in pairs for role in (old, replace(new, weight=-new.cost))]
    lack, start = Merit(both, {}, merit.places), state.cast.clone()
    value, slopes = lack(state.terms.values, start), gradient(state, lack)
    of_weights = [*merit.of_weights, Linear(slopes, start, value)]
    local = replace(merit, roles=roles, of_weights=of_weights)
    return local, replace(lack, of_weights=[Linear(-slopes, start, -value)])


def _preconditioner(state: State, merit: Merit, working: WorkingSet) -> tuple[Tensor, Tensor]:
    """The `scale` and the `factor` of `lbfgs.minimise`. The variables are scaled by their spots'
    doses."""
    softness = state.schedule.penalty_scale
    factor = hessian_factor(working, merit, state.cast, softness * state.terms.dose_scale_gy)
    factor = factor.double() if softness < c.FLOAT64_BELOW else factor
    scale = 1 / (state.norms + c.WEAKEST_SPOT * _mean_in_use(state.norms))
    relative = state.cast / scale
    return scale * (1 + relative / _mean_in_use(relative)) ** c.WEIGHT_POWER, factor


def _mean_in_use(values: Tensor) -> Tensor:
    return (values.sum() / values.count_nonzero()).nan_to_num(1.0)


def descend(state: State, merit: Merit, iterations: int) -> Prediction:
    """Move the weights, and update the multipliers. The terms are then stale until a refresh."""
    merit, lack = _subsampled(state, merit)
    working, start = working_set(state, merit), state.cast.clone()
    before, distance = merit(state.terms.values, start), Proximal(state.norms.square(), start)
    damping = Proximal(state.proximal_weight * distance.strength, start)

    def loss(weights: Tensor) -> tuple[Tensor, Tensor]:
        value, _, slopes = working.linearised(merit, own := weights.to(start.dtype))
        damped, by_damping = damping.linearised(own)
        return value + damped, slopes + by_damping

    bounds = state.lower, state.upper.where(working.columns, 0)
    preconditioner = _preconditioner(state, merit, working)
    state.counters.iterations += lbfgs.minimise(
        loss, state.weights, state.memory, iterations, *bounds, *preconditioner
    )
    values, state.coefs = working.doses(state.cast), {}
    prediction = Prediction(before, merit(values, state.cast), distance(state.cast))
    if lack:  # samples that cost half of a round's gain are not used again
        missed = lack(state.terms.reader()(_coefs(state), state.cast), state.cast)
        state.counters.subsampling = bool(missed <= (before - prediction.after) / 2)
    doses = [values.index_select(0, places) for places in merit.places]
    for index, room in (rooms := merit.rooms(doses)).items():
        state.multipliers[index] = merit.penalties[index].multipliers_at(room)
    state.near = _near(state, merit, doses, rooms, limits=True)
    state.changes_gy = [c.CHANGE_DECAY * change for change in state.changes_gy]
    return prediction


def damp(state: State, merit: Merit, prediction: Prediction, noise: float) -> None:
    """Just after a round's refresh: add as much curvature to the next round as this one's model
    lacked beyond the `noise`, as Levenberg and Marquardt do. At most that halves the step."""
    reached = replace(merit)(state.terms.values, state.cast).minimum(prediction.before)
    lacking = ((reached - prediction.after - noise).relu() / prediction.move).nan_to_num(0, 0)
    state.proximal_weight = state.proximal_weight.lerp(c.PROXIMAL_SHARE * lacking, c.PROXIMAL_STEP)
