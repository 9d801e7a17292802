"""Everything that defines a planning problem, as objects."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from torchplan.anatomy import Patient
from torchplan.errors import InputError
from torchplan.evaluate.goals import Goal
from torchplan.influence.settings import DEFAULT_THRESHOLD, SamplingSettings
from torchplan.solve.settings import SolverSettings
from torchplan.terms.spec import TermSpec
from torchplan.uncertainty import Expansion

if TYPE_CHECKING:
    from torchplan.dose import Engine


@dataclass(frozen=True)
class Case:
    """A patient on the dose grid, an engine, the errors, and what the plan should achieve.

    `min_weight` is the least weight of a spot that is used, in the engine's units. `engine_key`
    names the version of an engine that has no `fingerprint`; without either, nothing is cached.
    """

    patient: Patient
    target: str
    prescription_gy: float
    engine: "Engine"
    expansion: Expansion = field(default_factory=Expansion)
    objectives: Sequence[TermSpec] = ()
    constraints: Sequence[TermSpec] = ()
    goals: Sequence[Goal] = ()
    threshold: float = DEFAULT_THRESHOLD
    sampling: SamplingSettings = field(default_factory=SamplingSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    min_weight: float = 0.0
    engine_key: str | None = None

    def __post_init__(self) -> None:
        if not 0 < self.prescription_gy < float("inf"):
            raise InputError(
                f"the prescription must be a positive dose, not {self.prescription_gy}"
            )
        if not 0 <= self.min_weight < float("inf"):
            raise InputError(f"the least spot weight cannot be {self.min_weight}")
        object.__setattr__(self, "target", self._resolve(self.target))
        for name in ("objectives", "constraints"):
            terms = tuple(
                replace(term, structure=self._resolve(term.structure)) if term.structure else term
                for term in getattr(self, name)
            )
            object.__setattr__(self, name, terms)
        if self.solver.stopping:
            for name in self.solver.stopping.structures:
                self._resolve(name)
        self._check_roles()

    def _resolve(self, name: str) -> str:
        self.patient.mask(name)
        return self.patient.resolve(name)

    def _check_roles(self) -> None:
        for term in self.objectives:
            if (term.priority is None) == self.is_wish_list or (
                term.priority is None and term.weight is None
            ):
                raise InputError(
                    f"objective '{term}': give every objective a weight, or every one a priority"
                )
            if term.type in ("underdose", "overdose") and term.limit is not None:
                raise InputError(f"objective '{term}' takes no limit")
        for term in self.constraints:
            if term.weight is not None or term.priority is not None:
                raise InputError(f"constraint '{term}' takes no weight and no priority")
            if term.type == "mu" and not term.limit:
                raise InputError("a constraint on the total spot weight needs a positive limit")

    @property
    def is_wish_list(self) -> bool:
        """Whether the objectives are optimised one priority after the other."""
        return any(term.priority is not None for term in self.objectives)
