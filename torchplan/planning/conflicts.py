"""Why a goal is missed: what stands in its way, or that no spot reaches its structure."""

from dataclasses import replace

import numpy as np

from torchplan.model.base import Source
from torchplan.solver.lagrangian import gradient, merit_of
from torchplan.solver.merit import Role
from torchplan.solver.program import Program
from torchplan.solver.state import State

_MISSED = 0.05  # in dose scales: a goal's term aims about this far inside it
_LEAST_SHARE = 0.1  # of all that opposes a goal: less is not worth naming
_REACHED = 0.03  # of the targets' mean dose, with equal weights
_PLENTY = 66  # in dose scales: 110% of the prescription


def conflict_notes(program: Program, state: State) -> list[str]:
    """A sentence for each labelled objective that is missed.

    At the optimum, the gradients of the other terms cancel the missed one's on the spots in use.
    Each term's share in that says how much it is in the way.
    """
    least_gy, figures = _MISSED * state.terms.dose_scale_gy, state.diagnostics.figures
    labelled = [role for role in state.roles if role.term.spec.label]
    missed = [role for role in labelled if role.weight and figures[role.index].excess_gy > least_gy]
    if not missed:
        return []
    active = [role for role in labelled if figures[role.index].price > 0]
    merit, notes = replace(merit_of(program, state), of_weights=()), []
    gradients = {r: gradient(state, replace(merit, roles=[r])) for r in {*missed, *active}}
    for role in missed:
        label, direction = role.term.spec.label, state.cast * gradients[role]
        against = {r: -float(gradients[r] @ direction) for r in active if r is not role}
        total = sum(max(value, 0.0) for value in against.values())
        ranked = sorted(against, key=lambda other: -against[other])
        blockers = [r.term.spec.label for r in ranked if against[r] > _LEAST_SHARE * total > 0]
        why = f"In its way: {'; '.join(blockers)}." if blockers else "No other goal is in its way."
        if not role.term.spec.is_upper and (share := _unreached(program, role)):
            why = f"No spot reaches {share:.0%} of {role.term.spec.structure}."
        notes.append(f"{label[0].upper()}{label[1:]} is missed. {why}")
    return notes


def _unreached(program: Program, role: Role) -> float:
    """The share of the structure that gets no dose, if that alone fails its lower limit."""
    patient, spec = program.patient, role.term.spec
    model = program.model.of(Source("nominal", beam=spec.beam))
    own = model.coefficients(patient.voxels(str(spec.structure)), np.ones(model.n_spots))[:, 0]
    reached = own > _REACHED * model.n_spots / program.layout.weight_per_gy
    assert spec.metric is not None
    best = spec.metric.of(_PLENTY * program.layout.dose_scale_gy * reached, patient.grid.voxel_cc)
    return float(1 - reached.mean()) * bool(best < (spec.limit or 0))
