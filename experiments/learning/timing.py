"""The cost of the differentiable layers: python -m experiments.learning.timing"""

import json
import time
from collections.abc import Callable

import torch

from experiments.learning.cases import small_problem
from torchplan import Problem
from torchplan.nn import PlanLayer, PlanLoss


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def time_plan_loss(problem: Problem, repeats: int = 15) -> dict[str, float]:
    """The best time of the loss and its gradient for batches of 1 and 8, and their ratio."""
    loss, generator = PlanLoss(problem), torch.Generator().manual_seed(0)
    noise = torch.rand(8, problem.n_spots, generator=generator)
    weights = (2 * noise * problem.uniform_weights().float()).requires_grad_()
    times = [
        [_seconds(lambda size=size: loss(weights[:size]).sum().backward()) for size in (1, 8)]
        for _ in range(repeats)
    ]
    one, eight = map(min, zip(*times, strict=True))
    return {"batch_1_s": one, "batch_8_s": eight, "batch_8_over_1": eight / one}


def time_plan_layer(problem: Problem, repeats: int = 3) -> dict[str, float]:
    """The best time of a cold solve and of its backward pass, and their ratio."""
    layer, case = PlanLayer(problem), problem.case
    mask = torch.tensor(case.patient.mask(case.target))
    reference = (case.prescription_gy * mask).requires_grad_()
    forward, backward = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        total = layer(reference).sum()
        forward.append(time.perf_counter() - start)
        backward.append(_seconds(total.backward))
    return {
        "forward_s": min(forward),
        "backward_s": min(backward),
        "backward_over_forward": min(backward) / min(forward),
    }


def time_layers(problem: Problem | None = None) -> dict[str, float]:
    """Both measurements, by default on the examples' phantom 0."""
    problem = problem or small_problem(0)
    return {"n_spots": problem.n_spots, **time_plan_loss(problem), **time_plan_layer(problem)}


if __name__ == "__main__":
    print(json.dumps(time_layers(), indent=2))
