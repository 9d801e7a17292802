"""All that changes during a solve. Its tensors and numbers are also the checkpoint."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchplan.kernels.uploads import upload
from torchplan.solver import constants as c
from torchplan.solver.diagnostics import Diagnostics
from torchplan.solver.lbfgs import Memory
from torchplan.solver.merit import Proximal, Role
from torchplan.solver.program import Program
from torchplan.solver.schedule import Schedule
from torchplan.solver.stopping import PercentileHistory
from torchplan.terms.reader import Coefs
from torchplan.terms.term_set import TermSet


@dataclass
class Counters:
    """Where a solve is, in plain numbers."""

    rounds: int = 0
    iterations: int = 0
    phase: int = 0  # the caller's: it counts the programs that were solved in a row
    corrected: int = -1  # the round after which the rows were last made exact
    checked: int | None = None  # the iteration of the last exact refresh of everything
    priced: float | None = None  # the Lagrangian when the spots were last priced
    gradient_scale: float = 1.0  # how fast the objective falls per Gy
    first_scale: float = 1.0  # that at the start of the phase
    multiplier_sum: float = 0.0  # of the limits that bind
    objective: float = 0.0
    subsampling: bool = True  # whether a round may see a sample of a large term's voxels
    converged: bool = False
    added: list[tuple[int, list[int]]] = field(default_factory=list)  # voxels, by term


@dataclass(eq=False)
class State:
    """The iterate. The weights are float64; the terms are computed in their own dtype.

    Attributes:
        terms: With their delta-factors and whatever else a refresh has fitted.
        roles: Which terms are now objectives, and which are constraints.
        columns: The spots that the terms' rows hold, or None for all.
        weights, lower, upper: The spot weights [n_spots], and their bounds.
        multipliers: Each term's Lagrange multipliers.
        changes_gy: How far each risk measure's doses have lately moved in a round.
        proximal_weight: The price of a round's squared move, in which a spot counts by its dose.
        memory: The curvature that L-BFGS has learned.
        history: The last few sampled percentiles.
    """

    terms: TermSet
    roles: Sequence[Role]
    columns: np.ndarray | None
    weights: Tensor
    lower: Tensor
    upper: Tensor
    multipliers: list[Tensor]
    changes_gy: list[Tensor]
    proximal_weight: Tensor
    memory: Memory
    history: PercentileHistory
    schedule: Schedule
    counters: Counters
    # The rest follows from the above, and is not stored.
    basis: Tensor
    norms: Tensor = field(init=False)  # of each spot's dose [n_spots]
    ridge: Proximal | None = field(init=False)
    coefs: Coefs = field(init=False)  # at the weights; empty until they are needed
    diagnostics: Diagnostics = field(init=False)
    near: list[Tensor] = field(default_factory=list)  # each risk measure's places near a limit
    gradient_norm: float = 0.0
    prices: Tensor | None = None  # the caller's, on the weights [n_spots]: no part of the objective

    @classmethod
    def blank(
        cls, program: Program, start: Tensor, schedule: Schedule, columns: np.ndarray | None
    ) -> Self:
        """At the weights `start`, with no roles, and with nothing fitted or learned."""
        terms = program.term_set(columns, coarse=not schedule.stage)
        is_warm = columns is not None and schedule.is_final
        like, first = terms.risks[0].value, c.WARM_CHANGE if is_warm else c.FIRST_CHANGE
        weights = start.to(like.device, torch.float64, copy=True)
        state = cls(
            terms,
            [],
            columns,
            weights,
            lower=torch.zeros_like(weights),
            upper=torch.full_like(weights, torch.inf),
            multipliers=[like.new_zeros(0 if term.is_voxelwise else 1) for term in terms.terms],
            changes_gy=[torch.full_like(r.value, first * terms.dose_scale_gy) for r in terms.risks],
            proximal_weight=like.new_zeros(()),
            memory=Memory.blank(weights),
            history=PercentileHistory(program.settings.stopping, program.patient.resolve),
            schedule=schedule,
            counters=Counters(),
            basis=program.basis.to(like.device),
        )
        state.take_up_rows(program)
        return state

    @property
    def cast(self) -> Tensor:
        """The weights in the terms' dtype. It may be a copy, or share their memory."""
        return self.weights.detach().to(self.terms.risks[0].value.dtype)

    @property
    def movable(self) -> Tensor:
        """The spots [n_spots] that the rows hold, and that are not switched off."""
        return (self.upper > 0) & (self.norms > 0)

    @property
    def is_coarse(self) -> bool:
        return self.columns is not None and not self.schedule.stage

    def take_up_rows(self, program: Program) -> None:
        """Follow new rows or columns. A spot that no term sees is set to zero."""
        like, squares = self.cast, torch.zeros_like(self.cast)
        for rows in self.terms.rows.values():
            squares += rows.matrices[0].column_squares(like.new_ones(len(rows.keys)))
        if self.columns is not None:  # the rows of means have every spot
            known = upload(self.columns, like.device)
            squares = torch.zeros_like(like).index_copy(0, known, squares[known])
        self.norms, self.coefs, self.ridge = squares.sqrt(), {}, program.ridge(self.terms)
        self.weights.mul_(squares > 0)
        self.roles = [replace(role, term=self.terms.terms[role.index]) for role in self.roles]
        for index, term in enumerate(self.terms.terms):
            count = (len(term.places) - len(self.multipliers[index])) * term.is_voxelwise
            self.multipliers[index] = torch.nn.functional.pad(self.multipliers[index], (0, count))

    def _tensors(self) -> dict[str, Tensor]:
        """Those whose shapes the program fixes. They are not copies."""
        tensors = {name: getattr(self, name) for name in _TENSORS} | self.memory._asdict()
        tensors |= {f"terms.{name}": value for name, value in self.terms.state_dict().items()}
        residuals = [own for rows in self.terms.rows.values() for own in rows.residuals]
        lists = {"changes": self.changes_gy, "multipliers": self.multipliers, "rows": residuals}
        return tensors | {f"{name}.{i}": own for name in lists for i, own in enumerate(lists[name])}

    def to_tensors(self) -> dict[str, Tensor]:
        """The checkpoint: copies on the CPU, with the numbers as the bytes of a JSON text."""
        numbers = {
            "counters": _numbers(self.counters),
            "schedule": _numbers(self.schedule),
            "roles": [
                (role.index, role.weight, role.bound_gy, role.unit_gy) for role in self.roles
            ],
            "history": list(self.history.values),
        }
        text = bytearray(json.dumps(numbers), "utf-8")
        tensors = self._tensors() | {"numbers": torch.frombuffer(text, dtype=torch.uint8)}
        tensors |= {f"history.{i}": own for i, own in enumerate(self.history.values.values())}
        if self.columns is not None:
            tensors["columns"] = torch.from_numpy(self.columns)
        return {name: value.cpu().contiguous().clone() for name, value in tensors.items()}

    @classmethod
    def from_tensors(cls, program: Program, tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `to_tensors`, for the same program. It builds the rows again."""
        numbers = json.loads(tensors["numbers"].numpy().tobytes())
        columns = tensors["columns"].numpy() if program.rows is None else None
        schedule = Schedule(program.settings, **numbers["schedule"])
        state = cls.blank(program, tensors["weights"], schedule, columns)
        state.counters, terms = Counters(**numbers["counters"]), state.terms
        for index, voxels in state.counters.added:
            terms.extend(index, np.array(voxels, dtype=np.int64))
        state.take_up_rows(program)
        state.changes_gy = [torch.zeros_like(risk.value) for risk in terms.risks]
        for name, own in state._tensors().items():
            if name not in tensors or tensors[name].shape != own.shape:
                raise ValueError(f"the state's {name} does not fit this problem")
            own.copy_(tensors[name])
        state.roles = [Role(index, terms.terms[index], *rest) for index, *rest in numbers["roles"]]
        for index, name in enumerate(numbers["history"]):
            state.history.values[name] = tensors[f"history.{index}"].to(state.weights.device)
        return state


_TENSORS = "weights", "lower", "upper", "proximal_weight"


def _numbers(owner: Any) -> dict[str, Any]:
    return {own.name: getattr(owner, own.name) for own in fields(owner) if own.name != "settings"}
