"""What the learning examples share: a small problem on a random head phantom, and its score."""

import json
from argparse import ArgumentParser
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from torchplan import (
    Beam,
    Case,
    Expansion,
    PencilBeamEngine,
    Problem,
    SolverSettings,
    TermSpec,
    place_spots,
)
from torchplan.anatomy import random_phantom, ring
from torchplan.dose import SpotSettings
from torchplan.nn import PlanLoss

PRESCRIPTION_GY = 60.0
FIRST_HELD_OUT = 1000  # phantoms from this seed on are never trained on
OBJECTIVES = (
    TermSpec("underdose", "CTV", 59, "P10", weight=1),
    TermSpec("overdose", "CTV", 63, "P90", weight=0.3),
    TermSpec("overdose", "Ring", 35, weight=0.01),
    TermSpec("overdose", "Brainstem", 15, weight=0.005),
    TermSpec("mean", "External", 0, weight=0.3),
)
CONSTRAINTS = (TermSpec("max", "Brainstem", 54, "P95"), TermSpec("max", "Chiasm", 54, "P95"))


def small_problem(
    seed: int,
    objectives: Sequence[TermSpec] = OBJECTIVES,
    constraints: Sequence[TermSpec] = CONSTRAINTS,
) -> Problem:
    """Two opposed beams with a few hundred spots, on a 4 mm grid, expanded to order 3."""
    patient = random_phantom(seed, spacing_mm=4)
    shell = ring(patient.mask("CTV"), patient.grid, 4, 12) & patient.body()
    patient = patient.with_structures({"Ring": shell})
    expansion = Expansion(order=3, level=3)
    settings = SpotSettings(spacing_mm=7, layer_spacing_mm=7, margin_mm=4)
    engine = PencilBeamEngine(patient, place_spots(patient, "CTV", [Beam(90), Beam(270)], settings))
    solver = SolverSettings(samples=2048)
    return Problem(
        Case(
            patient,
            "CTV",
            PRESCRIPTION_GY,
            engine,
            expansion,
            objectives,
            constraints,
            solver=solver,
        )
    )


def score(loss: PlanLoss, weights: Tensor) -> dict[str, float]:
    """A plan's objective and its loss with penalties, both from sampled percentiles."""
    loss.refresh(weights)
    with torch.no_grad():
        terms = torch.stack(list(loss.terms(weights).values())) * loss.term_weights
    return {"objective": float(terms[: len(OBJECTIVES)].sum()), "loss": float(terms.sum())}


def parser(description: str | None, name: str) -> ArgumentParser:
    """The options that the examples share."""
    options = ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("runs") / name)
    options.add_argument("--seed", type=int, default=0)
    return options


def report(out: Path, rows: Mapping[str, Sequence[Mapping[str, float]]]) -> None:
    """Save each method's figures for each phantom as results.json, and print their means."""
    (out / "results.json").write_text(json.dumps(rows, indent=2))
    for method, results in rows.items():
        means = (f"{key} {fmean(result[key] for result in results):.4g}" for key in results[0])
        print(f"{method:<24}", ", ".join(means))
