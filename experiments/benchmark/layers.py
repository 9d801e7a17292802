"""The cost of the differentiable layers."""

from experiments.benchmark.measure import Row, duration
from experiments.learning.timing import time_layers


def rows(options):
    found = time_layers()
    for work, against, ours, baseline, target in (
        ("`PlanLoss`, batch of 8", "A batch of 1", "batch_8_s", "batch_1_s", 4),
        ("`PlanLayer`, backward pass", "Its forward solve", "backward_s", "forward_s", 1),
    ):
        shown, ratio = (
            (duration(found[ours]), duration(found[baseline])),
            found[ours] / found[baseline],
        )
        yield Row(f"{work}: share of the time", against, *shown, ratio, target, True, "", found)
