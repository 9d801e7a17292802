"""Objective weights follow their gradient through PlanLayer until the clinical goals pass.

python -m experiments.learning.tune_weights
"""

from dataclasses import replace

import torch
from torch.utils.tensorboard import SummaryWriter

from experiments.learning.cases import OBJECTIVES, parser, report, small_problem
from torchplan import Problem, TermSpec
from torchplan.anatomy.dvh import Metric
from torchplan.evaluate import Goal, evaluate_plan
from torchplan.nn import PlanLayer, PlanLoss
from torchplan.uncertainty import parse_at

GOALS = (
    Goal("CTV", Metric.parse("D98%"), parse_at("P10"), 56.0, upper=False),
    Goal("CTV", Metric.parse("D2%"), parse_at("P90"), 65.0, upper=True),
    Goal("Ring", Metric.parse("mean"), parse_at("nominal"), 25.0, upper=True),
    Goal("Brainstem", Metric.parse("mean"), parse_at("P95"), 6.0, upper=True),
)
# Weights can reach a goal only if some objective bears on it.
TUNED = (
    *OBJECTIVES,
    TermSpec("mean", "Brainstem", 0, "P95", weight=0.01),
)
SAFETY_GY = 0.2  # the gradient aims this far inside each goal


def shortfall_of(goal: Goal) -> TermSpec:
    """An objective that is the distance in Gy from passing the goal safely."""
    limit = goal.limit - SAFETY_GY if goal.upper else goal.limit + SAFETY_GY
    return TermSpec(
        "dvh",
        goal.structure,
        at=goal.at,
        weight=1,
        metric=goal.metric,
        limit=limit,
        upper=goal.upper,
    )


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__, "tune-weights")
    options.set_defaults(seed=2)  # of the phantom: this one's target touches the brainstem
    options.add_argument("--steps", type=int, default=40, help="at most")
    args = options.parse_args(arguments)
    problem = small_problem(args.seed, TUNED)
    case, layer = problem.case, PlanLayer(problem)
    aims = [shortfall_of(goal) for goal in GOALS]
    shortfall = PlanLoss(Problem(replace(case, objectives=aims, constraints=())))
    logs = layer.objective_weights.log().requires_grad_()
    optimizer = torch.optim.Adam([logs], lr=0.25, betas=(0.5, 0.9))

    rows = {}
    with SummaryWriter(str(args.out)) as log:
        for step in range(args.steps + 1):
            weights = layer(objective_weights=logs.exp(), start=layer.solutions)
            # The verdict comes from the engine and from samples that the layer has not seen.
            judged = evaluate_plan(
                case.patient, case.engine, case.expansion, weights.detach(), GOALS, samples=10_000
            )
            figures = {f"goal/{result.goal}": result.value for result in judged.goals}
            for name, weight in zip(layer.names, logs.exp().tolist(), strict=False):
                figures[f"weight/{name}"] = weight
            for name, value in figures.items():
                log.add_scalar(name, value, step)
            passed = sum(result.passed for result in judged.goals)
            rows["tuned" if step else "first"] = [{"step": step, "passed": passed, **figures}]
            if judged.passed:
                break
            shortfall.refresh(weights)
            optimizer.zero_grad()
            shortfall(weights).backward()
            optimizer.step()
    report(args.out, rows)


if __name__ == "__main__":
    main()
