"""When to sample the percentiles, when to stiffen the penalties, and when a stage is over."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torchplan.solver import constants as c
from torchplan.solver.settings import SolverSettings
from torchplan.solver.stopping import PercentileHistory


class Residuals(NamedTuple):
    """Where a round ended.

    `merit` is the Lagrangian, `gap` its distance from the objective, and `scale` the size that
    changes of either are set against. `violation` is the worst one, in constraint tolerances.
    `multiplier_sum` is that of the limits, and `gradient_scale` is how fast the objective falls
    per Gy. `all_met` says that every percentile objective is zero.
    """

    objective: float
    merit: float
    gap: float
    scale: float
    violation: float
    multiplier_sum: float
    gradient_scale: float
    all_met: bool


@dataclass
class Schedule:
    """One solver under the published strategies and its own. All but `settings` is plain numbers.

    The single loop samples after every round. The nested loop is `holding`: it samples only once
    the weights have settled. A single loop with a stopping rule starts to hold once that is met.
    Those two have only the last stage.
    """

    settings: SolverSettings
    stage: int
    holding: bool
    first_phase: bool
    samplings: int = 0
    met_in_a_row: int = 0
    penalty_scale: float = 1.0  # the factor on 1 / rho
    change: float = 0.0
    settled_merit: float | None = None
    merits: list[float] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)

    @classmethod
    def first(cls, settings: SolverSettings) -> "Schedule":
        stage = c.FINAL * settings.is_published
        return cls(settings, stage, settings.loop == "nested", settings.phases is not None)

    def restart(self) -> None:
        """The problem has changed, so its past says nothing about convergence."""
        self.merits, self.violations, self.settled_merit = [], [], None

    @property
    def is_final(self) -> bool:
        return self.stage == c.FINAL

    @property
    def is_restoring(self) -> bool:
        """Whether the objective has settled, and has stayed near there while limits are mended."""
        return self.settled_merit is not None

    @property
    def iterations(self) -> int:
        """Of the next round."""
        share = c.RESTORING_SHARE if self.is_restoring else 1
        return math.ceil(self.settings.refresh_every * share)

    @property
    def tolerance(self) -> float:
        """The relative change of the objective that now counts as none."""
        settings, loose = self.settings, c.STAGE_TOLERANCES[self.stage]
        if settings.start_tolerance:
            loose = settings.start_tolerance * c.TIGHTENING**self.samplings
        if settings.phases and self.first_phase:
            loose = max(loose, settings.phases.first_tolerance)
        return max(loose, settings.tolerance)

    @property
    def has_stalled(self) -> bool:
        """Whether the constraints are broken, and have stopped improving."""
        earlier, recent = self.violations[: c.TREND_ROUNDS], self.violations[c.TREND_ROUNDS :]
        is_long = len(recent) == c.TREND_ROUNDS
        return is_long and min(recent) > max(c.LEAST_PROGRESS * min(earlier), 1)

    def weights_settled(self, now: Residuals) -> bool:
        """Record a round, and say whether the objective is steady and the constraints hold, or
        are about to be restored."""
        allowed, published = self.tolerance * now.scale, self.settings.is_published
        window = 1 + max(2, math.ceil(c.WINDOW_ITERATIONS / self.settings.refresh_every))
        # Early multipliers are poor, and may put the Lagrangian far below the objective.
        merit = now.merit if self.is_final else max(now.merit, now.objective)
        self.merits = [*self.merits, merit][-window:]
        self.violations = [*self.violations, now.violation][-2 * c.TREND_ROUNDS :]
        holds = now.violation <= self.tolerance / self.settings.tolerance
        if holds and now.objective == 0:
            return True
        if len(self.merits) < window:
            return False
        self.change = change = max(self.merits) - min(self.merits)
        is_close = now.gap <= c.GAP_TOLERANCES * allowed
        is_last = self.is_final and not published and now.violation < c.RESTORABLE_TOLERANCES
        if self.settled_merit is None:
            if is_last and is_close and change <= allowed:
                self.settled_merit = now.merit
                return True  # the exact check would break any limits that were mended before it
        elif abs(now.merit - self.settled_merit) > c.SETTLED_TOLERANCES * allowed:
            self.settled_merit = None
        if holds and is_close:
            return change <= allowed or self.is_restoring
        # A violation that comes and goes is the refresh's, and stiffer penalties would not cure it.
        least = 1 if self.is_restoring or published else c.RESTORABLE_TOLERANCES
        is_stuck = self.is_final and min(self.violations[-window:]) > least
        steady = max(c.STEADY_TOLERANCES * allowed, c.STEADY_GAP * now.gap * self.is_final)
        if (is_stuck or not is_close) and change <= steady:
            self.penalty_scale = max(c.STIFFENING * self.penalty_scale, c.STIFFEST)
        return False

    def confirms(self, now: Residuals, exact: Residuals) -> bool:
        """Whether the `exact` check of a settled round finds no limit broken, and none that has a
        price left slack."""
        allowed = c.EXACT_TOLERANCES if now.violation <= 1 else 1
        is_close = exact.gap <= c.GAP_TOLERANCES * self.tolerance * exact.scale
        return exact.violation <= allowed and is_close

    def accepts(
        self, settled: bool, before: Residuals, now: Residuals, history: PercentileHistory
    ) -> bool:
        """Whether to stop, just after sampling. `before` is from before a held sampling."""
        settings, final = self.settings, self.tolerance == self.settings.tolerance
        self.samplings += 1
        self.met_in_a_row = (self.met_in_a_row + 1) * (now.all_met and now.violation <= 1)
        exits_early = settings.early_exit and self.met_in_a_row >= 2
        if settings.phases and self.first_phase:
            steady = all(own < settings.phases.switch_l2 for own in history.change().values())
            self.first_phase, final = not (steady and history.is_full), False
        if not self.holding:
            if settings.stopping is None:
                return settled
            self.holding = history.has_settled()
            return settled and exits_early
        self.merits = []
        if not final or now.violation > c.FEASIBLE_TOLERANCES:
            return False
        if settings.stopping:
            return exits_early or history.has_settled()
        return exits_early or abs(now.merit - before.merit) <= settings.tolerance * now.scale
