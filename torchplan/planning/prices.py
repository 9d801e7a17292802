"""What a goal costs: the gain from relaxing it by 1 Gy.

A goal's multiplier is the rate at which the objective falls as its limit starts to move. The rate
drops on the way, since other limits take over. So each goal with a multiplier gets one short round
on the Lagrangian with that limit moved, which samples nothing and leaves the plan as it is.
"""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from torchplan.planning.goal_terms import GOAL_LABEL
from torchplan.solver.lagrangian import descend, merit_of
from torchplan.solver.lbfgs import Memory
from torchplan.solver.merit import Role
from torchplan.solver.program import Program
from torchplan.solver.state import State
from torchplan.terms.layout import is_mean

_ITERATIONS = 15  # the plan is near, and its curvature is known
_LEAST_GY = 0.1  # less is within the solver's noise


@dataclass(frozen=True)
class Price:
    """What relaxing one limiting goal would gain.

    Attributes:
        goal: The goal, as it is printed.
        step: The relaxation: "1 Gy", or for a metric that is no dose about what 1 Gy does to it.
        multiplier: How fast the objective falls at first, for each step.
        gain: How far the objective falls in the whole step.
        share: The same, as a share of the objective.
        buys_gy: How much each missed goal, and each goal on a mean dose, improves by it.
    """

    goal: str
    step: str
    multiplier: float
    gain: float
    share: float
    buys_gy: dict[str, float]

    @property
    def text(self) -> str:
        """The same in a sentence."""
        share = f"{self.share:.1%}" if self.share >= 0.01 else "under 1%"
        buys = ", ".join(f"{gy:.1f} Gy for {goal}" for goal, gy in self.buys_gy.items())
        ending = f", and gain about {buys}." if buys else "."
        return f"Relaxing {self.goal} by {self.step} would lower the objective by {share}{ending}"

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "text": self.text}


@torch.inference_mode(False)
@torch.no_grad()
def goal_prices(program: Program, state: State) -> list[Price]:
    """The price of each goal that holds and has a multiplier, the dearest first."""
    last = state.diagnostics
    goals = [role for role in state.roles if role.term.spec.label.startswith(GOAL_LABEL)]
    # Only these are read exactly away from the refresh, and are free to move.
    gaining = [
        r for r in goals if _is_in_gy(r) and (is_mean(r.term.spec) or not last.is_binding(r))
    ]
    before, prices = state.terms.doses, []
    merit = merit_of(program, state)(state.terms.values, state.cast)
    for role in (r for r in goals if last.is_binding(r) and last.figures[r.index].price > 0):
        trial = _relaxed(state, role)
        gain = max(float(merit - descend(trial, merit_of(program, trial), _ITERATIONS).after), 0)
        after, buys_gy = state.terms(trial.cast), {}
        for other in gaining:
            old, new = (other.term.local_excess(own[other.index]) for own in (before, after))
            if (gy := float(old - new)) >= _LEAST_GY:
                buys_gy[_goal(other)] = gy
        step = "1 Gy" if _is_in_gy(role) else f"{role.term.scale:.2g}"
        multiplier, share = last.figures[role.index].price, gain / (last.objective or 1)
        prices.append(Price(_goal(role), step, multiplier, gain, share, buys_gy))
    return sorted(prices, key=lambda price: -price.gain)


def _relaxed(state: State, role: Role) -> State:
    """A state that may descend without moving this one, with 1 Gy more allowed to the role."""
    trial = copy.copy(state)
    trial.roles = [replace(r, bound_gy=r.bound_gy + (r is role)) for r in state.roles]
    trial.weights, trial.counters = state.weights.clone(), replace(state.counters)
    trial.memory = Memory(*(own.clone() for own in state.memory))
    trial.multipliers, trial.proximal_weight = [*state.multipliers], 0 * state.proximal_weight
    return trial


def _goal(role: Role) -> str:
    return role.term.spec.label.removeprefix(GOAL_LABEL)


def _is_in_gy(role: Role) -> bool:
    """A limit on a volume is held as one on the dose at that volume."""
    return role.term.scale == 1
