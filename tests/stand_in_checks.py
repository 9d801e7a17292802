"""What only the stand-in device can show. `test_device.py` runs it in a process of its own."""

import copy
import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

import torchplan as tp
from tests import stand_in
from tests.kernels.test_influence_matrix import random_matrix
from tests.small_neck import plain_plan
from tests.solver.test_lbfgs import rosenbrock, with_gradient
from tests.stand_in import DEVICE, DOWNLOADS, UPLOADS, WAITS
from tests.toy import BASE, COVER, toy_case, true_excess
from torchplan.engines.base import on_device
from torchplan.kernels import dose_torch, uploads
from torchplan.kernels.matrix import InfluenceMatrix
from torchplan.solver.lbfgs import Memory, minimise
from torchplan.terms import metric_samples


@pytest.fixture(autouse=True)
def device(monkeypatch):
    monkeypatch.setattr(dose_torch, "DEVICE_VALUES", dose_torch.CPU_VALUES)  # it runs on a CPU
    with stand_in.watched():
        yield


def test_the_stand_in_refuses_and_counts_as_cuda_would():
    there = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="two devices"):
        there + torch.ones(3)
    with pytest.raises((RuntimeError, TypeError)):
        there.numpy()
    there = (there * torch.tensor(2.0)).cumsum(0)
    assert not WAITS
    found = float(there[0]), there.tolist(), len(there[there > 3]), len(there.nonzero())
    assert found == (2, [2, 4, 6], 2, 3) and WAITS.total() == 4


def test_products_never_wait_and_a_sum_uploads_only_its_new_blocks():
    (first, dense), (second, more) = random_matrix(0, 11), random_matrix(1, 11)
    weights = torch.linspace(0, 1, 57, dtype=torch.float64, device=DEVICE)
    first.product(weights)
    UPLOADS.clear()
    both = first + second
    both.product(weights)
    assert sum(own.nbytes for own in UPLOADS) == sum(a.nbytes for b in second.blocks for a in b)
    WAITS.clear()
    found = both.adjoint(both.product(weights))
    assert not WAITS
    dense = torch.cat([dense, more])
    assert torch.allclose(found.cpu(), torch.einsum("rjk,rik,i->j", dense, dense, weights.cpu()))


def test_a_matrix_that_does_not_fit_is_refused_before_any_upload(monkeypatch):
    matrix, weights = random_matrix(0, 11)[0], torch.ones(57, device=DEVICE)
    monkeypatch.setattr(stand_in.MODULE, "free_bytes", 28 * matrix.nnz)
    with pytest.raises(tp.InputError, match=r"needs .* GB on standin:0, which has .* GB free"):
        matrix.product(weights)
    assert not UPLOADS


def test_lbfgs_waits_once_for_each_value_of_the_loss():
    x = torch.full((40,), 0.3, dtype=torch.float64, device=DEVICE)
    loss = mock.Mock(side_effect=rosenbrock)
    assert minimise(with_gradient(loss), x, Memory.blank(x), 20, upper=0.8) == 20
    assert WAITS.total() <= loss.call_count + 5


def rounds(case):
    planner, objectives = tp.Problem(case).planner(), []
    while not planner.done:
        objectives.append(planner.step().objective)
    return planner, planner.plan(), objectives


def solved_on_both(case):
    """The device's plan, checked against the CPU's, and how many voxels its solve added."""
    with _disable_current_modes():
        _, expected, _ = rounds(case)
        # Only the CPU rounds its working set to 8 bits, which takes another way to the optimum.
        with mock.patch.object(
            InfluenceMatrix, "rough", lambda *a: InfluenceMatrix.compact(*a[:5])
        ):
            first_round = tp.Problem(case).planner().step()
    solver = case.solver.model_copy(update={"device": str(DEVICE)})
    with mock.patch.object(metric_samples, "sample_metrics", side_effect=AssertionError("host")):
        planner, plan, objectives = rounds(replace(case, solver=solver))
    print(f"{WAITS.total()} host synchronisations in {plan.iterations} iterations")
    # The two round differently and so drift apart, by as much as these loose solves scatter.
    assert objectives[0] == pytest.approx(first_round.objective, rel=1e-3)
    assert plan.objective == pytest.approx(expected.objective, rel=0.05)
    assert plan.status == expected.status
    assert planner.weights.device == DEVICE
    # An engine on the device waits for the sizes of its blocks, whenever it is asked.
    engines = sum(
        n for line, n in WAITS.items() if re.search(r"\.engines\.|(dose|rays)_torch", line)
    )
    assert max(engines, WAITS.total() - engines) <= 4 * plan.iterations, WAITS.most_common(10)
    # Only a block holds bfloat16. The list keeps each alive, so an address is not used again.
    blocks = [own.data_ptr() for own in UPLOADS if own.dtype == torch.bfloat16 and own.numel()]
    is_outside = not isinstance(
        case.engine, tp.PencilBeamEngine
    )  # the built-in one's are made there
    assert len(blocks) == len(set(blocks)) and bool(blocks) == is_outside
    assert not any(own.dtype == torch.bfloat16 for own in DOWNLOADS)
    return plan, sum(len(voxels) for _, voxels in planner.now.counters.added)


def test_a_solve_on_the_full_expansion_that_adds_voxels():
    objectives = [
        replace(COVER, at="P10"),
        tp.TermSpec("dvh", "CTV", metric="D95%", limit=57, upper=False, at="P10", weight=1),
        *BASE[1:],
    ]
    limits = [tp.TermSpec("max", "Organ", 50, "P95"), tp.TermSpec("max", "CTV", 72, "worst-case")]
    sampling = tp.SamplingSettings(max_voxels=20)
    plan, added = solved_on_both(
        toy_case(
            objectives,
            limits,
            {"samples": 512, "tolerance": 0.01, "refresh_every": 15},
            sampling=sampling,
        )
    )
    assert added and plan.status == "converged" and plan.feasible
    assert max(true_excess(limit, plan.weights.cpu()) for limit in limits) < 0.2


def test_a_solve_on_partial_influence_with_rbe_and_a_least_weight():
    patient = tp.phantom("water-box").resampled(8)
    engine = tp.PencilBeamEngine(patient, tp.place_spots(patient, "CTV", [tp.Beam(0)]))
    objectives = [
        tp.TermSpec("underdose", "CTV", 60, "P10", weight=1),
        tp.TermSpec("mean", "External", 0, weight=1),
        tp.TermSpec("overdose", "CTV", 60, "expected", weight=0.1, rbe=tp.Rbe("mcnamara", 2)),
    ]
    limits = [tp.TermSpec("metric", "CTV", metric={"geud": 8}, limit=62, upper=True, at="P90")]
    solver = tp.SolverSettings(samples=256, tolerance=0.05, max_iterations=120, refresh_every=20)
    case = tp.Case(
        patient,
        "CTV",
        60,
        engine,
        tp.Expansion(tp.ErrorModel(fractions=30), order=2, level=2),
        objectives,
        limits,
        solver=solver,
        min_weight=0.01,
    )
    assert tp.Problem(case).is_partial
    solved_on_both(case)


def test_an_array_goes_up_once_until_others_crowd_it_out(monkeypatch):
    monkeypatch.setattr(uploads, "_KEPT_BYTES", 2000)
    first, second, third = np.random.default_rng(0).random((3, 100))
    for array in (first, first.copy(), second, first, third, first):
        assert uploads.upload(array, DEVICE).tolist() == array.tolist()
    assert len(UPLOADS) == 3 and not stand_in.repeated_uploads()
    first[0] = -1
    assert uploads.upload(first, DEVICE)[0] == -1
    uploads.upload(second, DEVICE)
    assert len(UPLOADS) == 5 and stand_in.repeated_uploads()


def test_an_operation_that_cuda_lacks_is_refused():
    with pytest.raises(RuntimeError, match="no CUDA kernel"):
        torch.histogram(torch.ones(3, device=DEVICE), 2)


def test_an_engine_stays_where_it_is_if_it_is_an_outside_one_or_the_gpu_is_missing():
    engine = plain_plan()[0]
    derived = copy.copy(engine)
    derived.__class__ = type("Derived", (tp.PencilBeamEngine,), {})
    assert on_device(derived, DEVICE) is derived and on_device(engine, "cuda:99") is engine
    there = on_device(engine, DEVICE)
    assert (engine.device.type, there.device) == ("cpu", DEVICE)
    assert on_device(there, DEVICE) is there and on_device(there, "cpu").device.type == "cpu"
