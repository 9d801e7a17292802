"""Bringing the terms up to date with the weights: their coefficients, percentiles and figures."""

from collections.abc import Mapping

import numpy as np
import torch

from torchplan.anatomy.sampling import union
from torchplan.model.base import EVALUATION, Source
from torchplan.solver.diagnostics import Diagnostics
from torchplan.solver.lagrangian import proximal_of
from torchplan.solver.program import Program
from torchplan.solver.schedule import Residuals
from torchplan.solver.state import State
from torchplan.terms.metric_term import MetricTerm


def diagnose(program: Program, state: State) -> Residuals:
    """Read the terms' figures as they were at the last refresh."""
    proximal, tolerance_gy = proximal_of(program, state), program.settings.constraint_tolerance_gy
    state.diagnostics = Diagnostics(state.terms, state.roles, state.multipliers, tolerance_gy)
    value = float(proximal(state.cast)) if proximal else 0.0
    return state.diagnostics.residuals(state.counters.gradient_scale, value)


def refresh(
    program: Program, state: State, sample: bool = True, thorough: bool = False
) -> Residuals:
    """Compute every row's dose and, if asked, `sample` the percentiles. See `TermSet.refresh`."""
    terms, schedule, settings = state.terms, state.schedule, program.settings
    before = [risk.value for risk in terms.risks]
    state.coefs = terms.refresh(
        state.cast,
        state.basis if sample else None,
        settings.damping,
        fine=schedule.stage > 0,
        near=state.near if schedule.is_final else [],
        thorough=thorough or settings.is_published,
    )
    for index, (risk, old) in enumerate(zip(terms.risks, before, strict=True)):
        known = len(state.changes_gy[index])
        change = (risk.value - old)[:known].abs() * (old[:known] != 0)
        change = (change + change.square().mean().sqrt()).maximum(state.changes_gy[index])
        state.changes_gy[index] = torch.cat([change, change.max().expand(len(old) - known)])
    return diagnose(program, state)


def correct(state: State, only: Mapping[Source, np.ndarray] | None = None) -> None:
    """Make inexact rows exact at the weights: all, or `only` some. Before the last stage, first
    order is enough. The terms are then stale until a refresh."""
    degree = None if state.schedule.is_final else 1
    for source, rows in state.terms.rows.items():
        rows.correct(state.cast, degree, None if only is None else only[source])
    if only is None:
        state.counters.corrected = state.counters.rounds


def correct_all(program: Program, state: State) -> None:
    """Correct the rows and, in the last stage, the metrics. Refresh after."""
    correct(state)
    if state.schedule.is_final:
        _calibrate(program, state)


def exact_refresh(program: Program, state: State) -> Residuals:
    """A refresh on the exact dose, with all voxels and all samples."""
    state.counters.checked = state.counters.iterations
    correct_all(program, state)
    return refresh(program, state, thorough=True)


def _calibrate(program: Program, state: State) -> None:
    """Let each metric note what its voxels miss of all voxels, and what the model's courses miss
    of held-out ones, which the solver cannot have fitted. Refresh after."""
    terms = state.terms
    terms.compare_with_all_voxels(state.cast, program.basis)
    for term, placement in zip(terms.terms, terms.placements, strict=True):
        model = terms.rows[placement.source].model
        if isinstance(term, MetricTerm) and model.courses and term.spec.at.kind == "percentile":
            weights = state.cast.cpu().numpy()
            whole = placement.keys if placement.whole is None else placement.whole
            judged = model.held_out(*EVALUATION).course_doses(whole, weights)
            own = model.course_doses(placement.keys, weights)
            found = [
                np.percentile(
                    term.metric.of(gy.clip(0), placement.volume_cc / gy.shape[1]),
                    term.spec.at.percent,
                )
                for gy in (judged, own)
            ]
            term.unsampled.fill_(float(found[0] - found[1]) / term.scale)


def last_refresh(program: Program, state: State) -> Residuals:
    """The refresh before a stop. It is exact, unless one was less than a round's iterations ago:
    so few cannot fit the samples, and move only what is at its limit. They can fit a model's few
    hundred `courses`."""
    counters, terms = state.counters, state.terms
    since = None if counters.checked is None else counters.iterations - counters.checked
    if since is None or since >= program.settings.refresh_every or program.model.courses:
        return exact_refresh(program, state)
    rows = {source: [own.keys[:0]] for source, own in terms.rows.items()}
    for risk, near in zip(terms.risks, state.near, strict=True):
        rows[risk.source].append(risk.rows[near].cpu().numpy())
    correct(state, {source: union(own) for source, own in rows.items()})
    return refresh(program, state)
