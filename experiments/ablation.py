"""Solve some cases with each of the solver's heuristics taken out in turn.

A case is a config, or the name of one in the study, to which `:mini-max` may be added. A cell has
the objective, the worst violation in Gy, the iterations and the processor time.

    python -m experiments.ablation pt_11 case-2 case-1:mini-max configs/paper-scale.yaml
"""

import argparse
import math
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import torchplan
from experiments.study.cases import default_cases
from experiments.study.plans import Plans

# For each heuristic, the constants that hold it and the values at which it does nothing.
_SOLVER = "solver.constants."
HEURISTICS = {
    "pruning": {_SOLVER + "PRUNED": 0},
    "thinning": {_SOLVER + "SPOTS_PER_VOXEL": 1e9},
    "pricing before a stop": {"solver.iterate._adds_columns": lambda *_: False},
    "warm multipliers": {"solver.iterate._open_multipliers": lambda *_: None},
    "slow fall of the gradient scale": {_SOLVER + "SCALE_DECAY": 0},
    "feasibility restoration": {_SOLVER + "RESTORING_SHARE": 1},
    "stiffening": {_SOLVER + "STIFFENING": 1},
    "adding columns": {_SOLVER + "ASKING": math.inf},
    "dropping columns": {_SOLVER + "SHRINKING": 0},
    "clusters": {_SOLVER + "FEWEST_CLUSTERS": 1, _SOLVER + "MOST_CLUSTERS": 1},
    "scaled weights": {_SOLVER + "WEAKEST_SPOT": 1e6},
    "small steps for light spots": {_SOLVER + "WEIGHT_POWER": 0},
    "aligned gradient": {"solver.working_set.WorkingSet.align": lambda *_: None},
    "proximal damping": {_SOLVER + "PROXIMAL_SHARE": 0},
    "margins that follow the changes": {_SOLVER + "MARGIN_CHANGES": 0},
    "noise in the scale": {_SOLVER + "METRIC_NOISE": 0},
    "elastic limits in the scale": {_SOLVER + "MOST_ELASTIC": 0},
    "tighter metrics": {_SOLVER + "METRIC_UNIT": 1},
    "float64 when stiff": {_SOLVER + "FLOAT64_BELOW": 0},
    "slow shares beyond the rank": {"terms.metric_term._BEYOND_DECAY": 1},
    "spread floor": {"terms.risk._SPREAD_FLOOR": 1e-6},
    "bounded delta-factors": {"terms.risk._MOST_DELTA": math.inf},
    "half steps of worst-case shares": {"terms.risk._SHARE_STEP": 1},
}


@contextmanager
def without(name):
    with ExitStack() as stack:
        for constant, value in HEURISTICS.get(name, {}).items():
            stack.enter_context(patch(f"torchplan.{constant}", value))
        yield


def cell(problem):
    started = time.process_time()
    plan = problem.solve()
    status = "" if plan.status == "converged" else f", {plan.status}"
    figures = f"{plan.objective:.4f}, {plan.max_violation_gy:.2f}, {plan.iterations}"
    return f"{figures}, {time.process_time() - started:.0f} s{status}"


def open_problem(name, overrides, out):
    if Path(name).is_file():
        return torchplan.load(name, overrides)
    name, _, is_mini_max = name.partition(":")
    source = default_cases(out)[name]
    plans = Plans(replace(source, overrides=(*source.overrides, *overrides)), out)
    return plans.problem(plans.worst_case() if is_mini_max else plans.case)


def main():
    parser = argparse.ArgumentParser("python -m experiments.ablation", description=__doc__)
    parser.add_argument("cases", nargs="+")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/study"), help="for the brain's files"
    )
    parser.add_argument("--only", nargs="*", choices=HEURISTICS, default=HEURISTICS, metavar="NAME")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", dest="overrides")
    args = parser.parse_args()
    problems = [open_problem(name, args.overrides, args.out) for name in args.cases]
    print("| Without |", " | ".join(args.cases), "|")
    print("|---" * (len(problems) + 1) + "|")
    for name in ("nothing", *args.only):
        with without(name):
            print(f"| {name} |", " | ".join(map(cell, problems)), "|", flush=True)


if __name__ == "__main__":
    main()
