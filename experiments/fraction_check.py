"""Do the expansions hold for a fractionated course? `python experiments/fraction_check.py CONFIG`

Plans the config with random setup errors. Then, for 1, 5 and 33 fractions, sets the percentiles of
every target voxel against courses that the engine computes fraction by fraction.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

import torchplan
from torchplan.evaluate import PlanDose, check_accuracy

FRACTIONS = (1, 5, 33)
PERCENTS = (10, 50, 90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("overrides", nargs="*", metavar="key.path=value")
    parser.add_argument("--random-sd-mm", type=float, default=1.0)
    parser.add_argument("--courses", type=int, default=256)
    args = parser.parse_args()

    overrides = [*args.overrides, f"uncertainty.random_setup_sd_mm={args.random_sd_mm}"]
    problem = torchplan.load(args.config, overrides)
    case, plan = problem.case, problem.solve()
    # The coefficients are those of one fraction's total error, whatever the number of fractions.
    voxels, coefs = problem.coefficients(plan.weights)
    target = case.patient.voxels(case.target)
    print(f"Plan: {plan.status}. {np.isin(target, voxels).sum()} of {len(target)} target voxels.\n")
    print(
        "| Fractions | Difference | 99% of voxels within (Gy) | Largest (Gy) |\n|---|---|---|---|"
    )
    for fractions in FRACTIONS:
        model = replace(case.expansion.model, fractions=fractions)
        expansion = torchplan.Expansion(model, case.expansion.order, case.expansion.level)
        dose = PlanDose(case.patient, case.engine, expansion, plan.weights)
        accuracy = check_accuracy(dose, voxels, coefs, {case.target: PERCENTS}, (), args.courses)
        for pair in ("influence - engine", "dose - engine"):
            rows = [row for row in accuracy.rows if row.pair == pair]
            bound = max(row.bound_99_gy for row in rows)
            largest = max(max(-row.min_gy, row.max_gy) for row in rows)
            print(f"| {fractions} | {pair} | {bound:.2f} | {largest:.2f} |", flush=True)


if __name__ == "__main__":
    main()
