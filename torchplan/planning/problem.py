"""A planning problem: a case with its dose model, and with its voxels chosen."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchplan.anatomy import Grid, sample_voxels
from torchplan.engines.base import has_device
from torchplan.engines.watch import Watch
from torchplan.errors import InputError
from torchplan.kernels.uploads import upload
from torchplan.model.base import EXPANDED, NOMINAL, Source
from torchplan.model.rows import Rows, build_rows
from torchplan.planning.case import Case
from torchplan.planning.deliverable import check_deliverable
from torchplan.planning.goal_terms import planned_from_goals
from torchplan.planning.planner import Planner
from torchplan.planning.results import Plan
from torchplan.progress import Progress, silent
from torchplan.solver.program import Program
from torchplan.terms.layout import build_layout
from torchplan.terms.refresh import METRIC_SAMPLE_FACTOR

_SOLVER_SEED = 0
_NO_DOSE = 1e-10  # of the uniform weights: steps in proportion to a lower start would go nowhere


class Problem:
    """A case with its voxels chosen. Influence is built as it is needed.

    Args:
        case: What to plan. With goals and no terms, the terms follow from the goals.
        cache: A folder that keeps influence between runs.
        progress: Called as `progress(stage, done, total)`.

    Example:
        >>> again = tp.Problem(problem.case)
        >>> weights = again.solve(start=plan.weights).weights  # [n_spots]
        >>> again.nominal_dose(weights).shape == again.grid.shape
        True
    """

    @torch.inference_mode(False)
    def __init__(self, case: Case, cache: Path | None = None, progress: Progress = silent) -> None:
        if case.goals and not case.objectives and not case.constraints:
            case = planned_from_goals(case, case.patient.structures)
        if not case.constraints and not any(term.weight != 0 for term in case.objectives):
            raise InputError("There is nothing to plan for: give an objective a weight above zero.")
        check_deliverable(case)
        if not has_device(device := torch.device(case.solver.device)):
            raise InputError(f"solver.device is {device}, but torch finds no such GPU.")
        self.case, self._progress, self.watch = case, progress, Watch(case.engine)
        self.model = case.dose_model(None if cache is None else Path(cache))
        self._target_voxels = np.flatnonzero(case.target_mask())
        self._uniform_gy = self.model.uniform_gy(self._target_voxels)
        self.layout = build_layout(
            case.patient,
            list(case.targets),
            [*case.objectives, *case.constraints],
            case.sampling.max_voxels,
            dose_scale_gy=float(case.prescription_gy) / 60,
            weight_per_gy=self.n_spots / self._uniform_gy,
            mean_rows=self.model.courses is None,
        )
        if self.model.courses and not self.is_partial:
            raise InputError(
                "Errors beyond shifts and range need the default solver: not full_expansion, "
                "a published scheme, or the spread 'diagonal' or 'full'."
            )
        if not self.is_partial:
            self.rows  # noqa: B018 (refuses at once what does not fit)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_progress": silent}

    def __repr__(self) -> str:
        case = self.case
        targets = ", ".join(f"{name} {gy:g} Gy" for name, gy in case.targets.items())
        lines = [f"Problem: {targets}; {self.n_spots:,} spots; {self.grid}"]
        lines += [
            f"  minimise {term}, weight {term.weight:.3g}"
            if term.weight is not None
            else f"  priority {term.priority}: {term}"
            for term in case.objectives
        ]
        return "\n".join([*lines, *(f"  subject to {term}" for term in case.constraints)])

    @cached_property
    def is_partial(self) -> bool:
        """Whether a solve expands only the spots in use, and only as far as its gradients need."""
        solver = self.case.solver
        if solver.full_expansion or solver.is_published or solver.spread in ("diagonal", "full"):
            return False
        return self.model.restricted(np.arange(1), 1) is not self.model

    @cached_property
    @torch.inference_mode(False)
    def means(self) -> dict[int, Tensor]:
        return self.layout.means(self.model)

    @cached_property
    @torch.inference_mode(False)
    def rows(self) -> dict[Source, Rows]:
        """The whole influence on the terms' voxels."""
        return build_rows(self.model, self.layout.keys(), lambda: self.means, None, self._progress)

    @property
    def program(self) -> Program:
        """What the solver is given."""
        self.watch.check()
        case = self.case
        return Program(
            self.model,
            self.layout,
            self.means,
            None if self.is_partial else self.rows,
            upload(self.basis, self.model.device),
            case.patient,
            self._target_voxels,
            case.sampling.max_voxels,
            case.solver,
            case.min_weight,
            None if case.anchor is None else torch.as_tensor(case.anchor),
            delivery=case.limits,
        )

    @property
    def grid(self) -> Grid:
        """The dose grid."""
        return self.case.patient.grid

    @property
    def n_spots(self) -> int:
        return self.model.n_spots

    @property
    def probabilistic_voxels(self) -> np.ndarray:
        """The voxels that have an expansion, before the solver adds any."""
        keys = self.layout.keys().get(EXPANDED, self._target_voxels[:0])
        return keys[keys >= 0]

    @property
    def n_probabilistic_voxels(self) -> int:
        return len(self.probabilistic_voxels)

    @cached_property
    @torch.inference_mode(False)
    def basis(self) -> Tensor:
        """The solver's own samples of the basis, [S, K]."""
        count = METRIC_SAMPLE_FACTOR * min(self.case.solver.samples, self.model.courses or np.inf)
        return torch.from_numpy(self.model.sample_basis(int(count), _SOLVER_SEED))

    def uniform_weights(self) -> Tensor:
        """Equal weights [n_spots] that give the targets the highest prescription on average."""
        weight = self.case.prescription_gy / self._uniform_gy
        return torch.full((self.n_spots,), weight, dtype=torch.float64)

    def planner(self, start: ArrayLike | None = None) -> Planner:
        """A new solve, to be stepped, from the weights `start` [n_spots] or uniform ones."""
        start = self.case.anchor if start is None else start
        weights = uniform = self.uniform_weights()
        if start is not None:
            weights = self.checked_weights(start)
            weights = weights * (weights.sum() > _NO_DOSE * uniform.sum())
        return Planner.start(self.program, weights)

    def resume(
        self, weights: ArrayLike, iterations: int, state: Mapping[str, Tensor] | None = None
    ) -> Planner:
        """A stopped solve: from a planner's whole `state`, or else from its `weights` alone."""
        planner = Planner.restored(self.program, state) if state else self.planner(weights)
        planner.now.counters.iterations = iterations
        return planner

    def solve(self, start: ArrayLike | None = None, progress: Progress = silent) -> Plan:
        """Plan, with no trainer, logger or file."""
        planner = self.planner(start)
        while not planner.done:
            progress("Solving", planner.step().iterations, self.case.solver.max_iterations)
        return planner.plan()

    def nominal_dose(self, weights: ArrayLike) -> np.ndarray:
        """The engine's nominal dose in Gy on the whole grid."""
        spots, voxels = self.checked_weights(weights).numpy(), np.arange(self.grid.size)
        return self.model.of(NOMINAL).coefficients(voxels, spots).reshape(self.grid.shape)

    def coefficients(self, weights: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The expanded voxels [n] and their dose coefficients [n, K], from the influence.

        A problem that has no such voxels gives those of the target.
        """
        self.watch.check()
        voxels, spots = self.probabilistic_voxels, self.checked_weights(weights).float()
        spots = upload(spots, self.model.device)
        if len(voxels):
            return voxels, self.rows[EXPANDED].coefs(spots)[: len(voxels)].cpu().numpy()
        voxels = sample_voxels(self.case.target_mask(), self.grid, self.case.sampling.max_voxels)[0]
        rows = build_rows(self.model, {EXPANDED: voxels})[EXPANDED]
        return voxels, rows.coefs(spots).cpu().numpy()

    def checked_weights(self, values: ArrayLike) -> Tensor:
        weights = torch.as_tensor(values, dtype=torch.float64).detach().cpu()
        if weights.shape != (self.n_spots,) or not (weights.isfinite() & (weights >= 0)).all():
            raise InputError(f"Expected {self.n_spots} spot weights, finite and not negative.")
        return weights
