"""Monte Carlo in the loop: recompute the plan, correct the engine, and plan on from there."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchplan.anatomy import Patient
from torchplan.config import Config
from torchplan.config.monte_carlo import MonteCarloSection
from torchplan.engines.corrected import uncorrected
from torchplan.evaluate.verification import NOISY_PERCENT, DoseDifference
from torchplan.io.mcsquare import simulate
from torchplan.io.plan_file import StoredPlan, write_plan
from torchplan.pipeline.checkpoint import UNCHECKED, Checkpoint
from torchplan.pipeline.folder import CHECKPOINT, CORRECTING, CORRECTIONS
from torchplan.planning.case import Case
from torchplan.planning.goal_terms import goal_label, overrun_gy, tightened
from torchplan.progress import Progress
from torchplan.terms.spec import TermSpec

FIRST_RUN_SEED = 2**32
"""A run's recomputations take the seeds from here on, and `verify` those below."""
_MARGIN_PER_NOISE = 0.3
_LEAST_MARGIN_PERCENT = 0.22  # the plan also moves away from the one that was recomputed


def recompute(
    case: Case, source: Patient, weights: np.ndarray, protons: int, seed: int, progress: Progress
) -> DoseDifference:
    """The nominal dose of `weights` [n_spots] from the case's engine and from MCsquare."""
    engine, grid, error = uncorrected(case.engine), case.patient.grid, case.expansion.model.nominal
    reference = simulate(engine, source, grid, weights, error, protons, seed, progress)
    return DoseDifference(case, weights, reference, progress)


def correct_plan(
    config: Config,
    source: Patient,
    case: Case,
    plan: StoredPlan,
    folder: Path,
    progress: Progress,
) -> tuple[Case, StoredPlan]:
    """Carry out the corrections that `plan` has not had yet, keeping each step in `folder`.

    The record's `monte_carlo` has an entry for each recomputation, which gains `weight_moved` once
    the solve after it is done. The last one has no solve: the plan was not fitted to its noise.
    """
    settings = config.monte_carlo
    assert settings is not None
    while True:
        write_plan(folder / CORRECTING, plan)
        steps = plan.record.get("monte_carlo", [])
        for name in ("", *(f"{CORRECTIONS}/{n}" for n, s in enumerate(steps, 1) if _solved(s))):
            (folder / name / CHECKPOINT).unlink(missing_ok=True)
        if steps and not _solved(steps[-1]):
            plan = _plan_on(config, case, plan, folder, _named(progress, len(steps), settings))
            continue
        last = len(steps) == settings.corrections
        stages = _named(progress, len(steps) + 1, settings)
        try:
            case, plan = _recomputed(settings, source, case, plan, last, stages)
        except ChildProcessError as error:
            raise ChildProcessError(
                f"{error}\nThe plan so far is kept in {folder / CORRECTING}; --resume continues."
            ) from None
        if last:
            return case, plan


def _solved(step: dict[str, Any]) -> bool:
    return "weight_moved" in step


def _recomputed(
    settings: MonteCarloSection,
    source: Patient,
    case: Case,
    plan: StoredPlan,
    last: bool,
    progress: Progress,
) -> tuple[Case, StoredPlan]:
    started, steps = time.monotonic(), plan.record.get("monte_carlo", [])
    seed = FIRST_RUN_SEED + len(steps)
    difference = recompute(case, source, plan.weights, settings.protons, seed, progress)
    engine = difference.corrected_engine(to_judge=last)
    step = {
        "protons": settings.protons,
        "noise_percent": difference.noise_percent,
        "targets": difference.metrics(case.targets),
    }
    record = plan.record | {
        "monte_carlo": [*steps, step],
        "seconds": _added(plan.record["seconds"], {"monte_carlo": time.monotonic() - started}),
    }
    if last:
        record["notes"] = [*record.get("notes", []), *difference.warnings]
    return replace(case, engine=engine), replace(plan, correction=engine.correction, record=record)


def _plan_on(
    config: Config, case: Case, plan: StoredPlan, folder: Path, progress: Progress
) -> StoredPlan:
    from torchplan.pipeline.solving import solve_case

    *earlier, step = plan.record["monte_carlo"]
    own = folder / CORRECTIONS / str(len(earlier) + 1)
    own.mkdir(parents=True, exist_ok=True)
    before = plan.weights
    aimed = _with_margin(case, step["noise_percent"] or 0.0)
    checkpoint = Checkpoint(own, config, inputs=plan.inputs)
    if UNCHECKED in plan.record.get("notes", ()):
        checkpoint.notes = [UNCHECKED]
    posed = checkpoint.pose(replace(aimed, anchor=before))
    weights, record, _ = solve_case(posed, checkpoint, progress)
    moved = float(np.abs(weights - before).sum() / (weights + before).sum())
    record = plan.record | record  # what came before the solve stays, such as the choice of beams
    record["monte_carlo"] = [*earlier, step | {"weight_moved": moved}]
    record["seconds"] = _added(plan.record["seconds"], record["seconds"])
    solved = StoredPlan.of(case.engine, weights, plan.probe_points_mm, plan.probe_error, record)
    return replace(solved, terms=plan.terms, inputs=plan.inputs)


def _with_margin(case: Case, noise_percent: float) -> Case:
    """The case with its goals' terms aimed further inside.

    The noise hides a part of the true dose's spread from the solver. Without a margin, the final
    recomputation finds nearly every goal that was only just met a little short.
    """
    percent = max(_MARGIN_PER_NOISE * min(noise_percent, NOISY_PERCENT), _LEAST_MARGIN_PERCENT)
    margin_gy = percent / 100 * case.prescription_gy
    labels = set(map(goal_label, case.goals))

    def aimed(term: TermSpec) -> TermSpec:
        own_gy = max(margin_gy - overrun_gy(case, term.weight), 0)  # it is that far inside already
        return tightened(case, term, own_gy) if term.label in labels else term

    objectives, constraints = [*map(aimed, case.objectives)], [*map(aimed, case.constraints)]
    return replace(case, objectives=objectives, constraints=constraints)


def _added(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    return {stage: first.get(stage, 0) + second.get(stage, 0) for stage in first | second}


def _named(progress: Progress, number: int, settings: MonteCarloSection) -> Progress:
    """Gives each round's stages bars of their own."""
    total = settings.corrections
    name = f"correction {number} of {total}" if number <= total else "final check"
    return lambda stage, done, of: progress(f"{stage} ({name})", done, of)
