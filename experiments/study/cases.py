"""The study's cases, and the plans that each one gets."""

import os
from pathlib import Path

from experiments.brain_case import write_brain_case
from torchplan.config import read_config, write_config
from torchplan.pipeline import run_plan
from torchplan.pipeline.convert import convert_run

CONFIGS = Path(__file__).parents[2] / "configs" / "study"
DIAGONAL = ["solver.spread=diagonal", "solver.damping=0.3"]
NESTED = ["solver.loop=nested", "solver.stopping={rule: moving-average, relative: 0.05}"]
VARIANTS = {
    "voxel-wise": [],
    "direct": ["objectives=null", "constraints=null"],
    "diagonal": DIAGONAL,
    "nested": DIAGONAL + NESTED,
}
"""Overrides of the config that the robust plan converts to."""


def default_cases(out):
    """Each case's config and overrides, by name."""
    cases = {path.stem: (path, []) for path in sorted(CONFIGS.glob("case-*.yaml"))}
    if data := os.environ.get("TORCHPLAN_TEST_DATA"):
        folder = write_brain_case(out.resolve() / "brain-patient")
        cases["brain"] = CONFIGS / "brain.yaml", [f"patient.nifti={folder}"]
        reference = Path(data) / "reference" / "brainstem.yaml"
        cases["yardstick"] = reference, as_worst_case(read_config(reference))
    return cases


def as_worst_case(config):
    """Overrides that put the worst case in place of each term's percentile."""
    return [
        f"{section}.{index}.at=worst-case"
        for section in ("objectives", "constraints")
        for index, entry in enumerate(getattr(config, section))
        if entry.at.kind == "percentile"
    ]


def plan_case(config_path, overrides, out):
    """Plan the case in every way. Returns each run's summary, by the name of its folder."""

    def run(name, config):
        summary = run_plan(config, out / name, resume=True)
        print(f"{out.name}, {name}: {summary['message']}", flush=True)
        return summary

    summaries = {"robust": run("robust", read_config(config_path, overrides))}
    converted = out / "converted.yaml"
    write_config(convert_run(out / "robust"), converted)
    for name, own in VARIANTS.items():
        summaries[name] = run(name, read_config(converted, own))
    return summaries
