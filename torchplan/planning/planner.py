"""A whole solve: each level of a wish-list in turn, and then the limits of delivery."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchplan.planning.conflicts import conflict_notes
from torchplan.planning.prices import Price, goal_prices
from torchplan.planning.pruning import Pruning
from torchplan.planning.results import Plan, Round
from torchplan.planning.wish_list import WishList
from torchplan.solver import constants as c
from torchplan.solver import iterate
from torchplan.solver.constraint_generation import generate_constraints
from torchplan.solver.diagnostics import sampled_dvh
from torchplan.solver.iterate import Status
from torchplan.solver.program import Program
from torchplan.solver.refresh import diagnose
from torchplan.solver.state import State
from torchplan.terms.term_set import TermSet

_THINNING_ROUNDS = 2  # for the spots that stay to take over


class Planner:
    """Call `step` until `done`, then `plan`. The same program and state give the same rounds.

    Its phases are the levels of the wish-list. The next is a solve within the bounds that the
    limits of delivery have led to, and those beyond it count the rounds of pruning on the way.
    """

    def __init__(self, program: Program, now: State) -> None:
        self.program, self.now = program, now
        self._pruning = Pruning(program)
        self._status: Status | None = None

    @classmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def start(cls, program: Program, weights: Tensor) -> Self:
        _, upper = Pruning(program).opened(weights, program.anchor)
        start = weights.minimum(upper)
        now = iterate.init(program, start, lambda own: WishList(own, program.settings).roles(0))
        now.upper.copy_(upper)
        return cls(program, now)

    @classmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def restored(cls, program: Program, tensors: Mapping[str, Tensor]) -> Self:
        """From the `state` of a planner of the same program."""
        return cls(program, iterate.restore(program, tensors))

    @classmethod
    def warm(cls, program: Program, tensors: Mapping[str, Tensor]) -> Self:
        """With the weights, percentiles, multipliers and curvature of a planner that had converged
        on the same terms, but for their weights and levels."""
        now = State.from_tensors(program, tensors)
        now.counters = replace(now.counters, rounds=0, iterations=0, phase=0, checked=None)
        now.roles = WishList(now.terms, program.settings).roles(0)
        now.lower, now.upper = Pruning(program).opened(now.weights)
        now.weights.clamp_(max=now.upper)
        iterate.enter_stage(program, now, c.FINAL)
        generate_constraints(program, now)
        return cls(program, now)

    def state(self) -> dict[str, Tensor]:
        return self.now.to_tensors()

    @property
    def weights(self) -> Tensor:
        """The spot weights [n_spots] so far."""
        return self.now.weights

    @property
    def terms(self) -> TermSet:
        return self.now.terms

    @property
    def done(self) -> bool:
        return self._status is not None

    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self) -> Round:
        """One round."""
        program, now, stage = self.program, self.now, self._stage()
        if (pruned := self._pruned_rounds) >= 0:
            now.prices = self._pruning.prices(now, pruned)
        iterate.step(program, now)
        now.prices, status = None, iterate.stop(program, now)
        if pruned >= 0:
            now.counters.phase += 1
            self._prune()
        elif status == "converged":
            self._next_phase()
        elif status == "infeasible" and pruned == -1:
            self._wish_again()
        self._status = iterate.stop(program, now)
        if self._status not in (None, "converged"):
            while not self._pruning.is_done(now):  # so that the plan can be delivered
                iterate.change_bounds(program, now, *self._pruning.rounded(now))
            iterate.finish(program, now)
        last = now.diagnostics
        return Round(
            now.counters.rounds,
            now.counters.iterations,
            stage,
            last.objective,
            last.values(),
            last.violations_gy(),
            now.gradient_norm,
            now.history.change(),
            now.terms.deltas(),
            last.shares,
            last.metrics(),
        )

    @property
    def _wishes(self) -> WishList:
        return WishList(self.terms, self.program.settings)

    @property
    def _pruned_rounds(self) -> int:
        """How long pruning has gone on. It is -1 in the solve after it, and less before."""
        return self.now.counters.phase - len(self._wishes.levels) - 1

    def _stage(self) -> str:
        phase, levels = self.now.counters.phase, len(self._wishes.levels)
        if phase >= levels:
            return "limits of delivery" if self.program.delivery.active else "least spot weight"
        stage = c.STAGE_NAMES[self.now.schedule.stage]
        return f"priority {phase + 1} of {levels}" if levels > 1 else stage

    def _next_phase(self) -> None:
        """Go on to the next level whose objectives are not met already, or else to pruning."""
        program, now, last = self.program, self.now, len(self._wishes.levels) - 1
        if now.counters.phase >= last and not self._pruning.is_done(now):
            if self._pruning.surplus(now).any():  # spots that were decided are so no longer
                now.lower, now.upper = self._pruning.opened(now.weights, now.weights)
            now.counters.phase = last + 2
            self._prune()
        while now.counters.phase < last:
            now.counters.phase += 1
            roles = self._wishes.roles_after(now, diagnose(program, now))
            iterate.change_roles(program, now, roles)
            if diagnose(program, now).objective or generate_constraints(program, now):
                break

    def _prune(self) -> None:
        """Between rounds: let surplus layers fade and switch them off, or else the weak spots."""
        program, now, pruning, rounds = self.program, self.now, self._pruning, self._pruned_rounds
        now.counters.converged = False
        now.schedule.restart()
        if pruning.surplus(now).any():
            if pruning.prices(now, rounds) is None:
                now.counters.phase = len(self._wishes.levels)
                iterate.change_bounds(program, now, *pruning.without_layers(now))
                self._wish_again()
        elif rounds % _THINNING_ROUNDS == 0:
            if (bounds := pruning.thinned(now)) is None:
                now.counters.phase, bounds = len(self._wishes.levels), pruning.rounded(now)
            iterate.change_bounds(program, now, *bounds)

    def _wish_again(self) -> None:
        """Start a wish-list over within the new bounds, which its old results may not fit."""
        if len(self._wishes.levels) > 1:
            now = self.now
            now.counters.phase, now.multipliers = 0, [0 * own for own in now.multipliers]
            iterate.change_roles(self.program, now, self._wishes.roles(0))

    @torch.inference_mode(False)
    def plan(self) -> Plan:
        """The result, once the planner is done."""
        status, now, last, wishes = self._status, self.now, self.now.diagnostics, self._wishes
        if status is None:
            raise RuntimeError("the planner is not done yet")
        allowed_gy = c.FEASIBLE_TOLERANCES * self.program.settings.constraint_tolerance_gy
        is_complete = wishes.has_priorities and now.counters.phase >= len(wishes.levels) - 1
        overtime = self._pruning.overtime(self.weights)
        return Plan(
            self.weights.clone(),
            status,
            f"{overtime} {self._message(status)}".strip(),
            last.objective,
            last.values(),
            last.violations_gy(),
            not overtime and all(gy <= allowed_gy for gy in last.violations_gy().values()),
            now.counters.iterations,
            wishes.equivalent_weights(now.multipliers, now.terms.doses) if is_complete else None,
            tuple(conflict_notes(self.program, now)) if status == "converged" else (),
        )

    def prices(self) -> list[Price]:
        """What relaxing each limiting goal by 1 Gy would gain; nothing until it has converged."""
        return goal_prices(self.program, self.now) if self._status == "converged" else []

    def _message(self, status: Status) -> str:
        broken, iterations = self.now.diagnostics.broken(), self.now.counters.iterations
        if status == "infeasible":
            return f"The constraints conflict: no plan was found that meets all. Broken: {broken}."
        if status == "iteration_limit":
            ending = f"Broken: {broken}." if broken else "No constraint is broken."
            return f"Stopped at solver.max_iterations ({iterations}) before converging. {ending}"
        why = f"the Lagrangian last moved by {self.now.schedule.change:.2g}"
        if self.program.settings.stopping:
            why = "the weights are steady, the percentiles need no further refresh"
        worst_gy = max(self.now.diagnostics.violations_gy().values(), default=0.0)
        return (
            f"Converged after {iterations} iterations: {why}, "
            f"and no constraint is broken by more than {worst_gy:.3f} Gy."
        )

    def dvh(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each structure in a term, the doses [n] of its sampled voxels and their volume
        fractions [n]. Doses are nominal, or expected where only the expansion has the voxels."""
        return sampled_dvh(self.terms, self.now.cast)
