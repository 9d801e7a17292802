"""The solver at the paper's size and at fractions of it: time, memory and memory bandwidth."""

import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

import torchplan
from experiments.benchmark.measure import Row, duration, seconds_in_turns, timed
from torchplan.config import read_config
from torchplan.config.open import open_patient
from torchplan.influence import kernels
from torchplan.pipeline.results import peak_memory_gb

SHARES = (0.1, 0.22, 0.46, 1.0)
ROUNDS = 5


def beside_bandwidth(work, repeats):
    """The median seconds of `work`, and the GB/s of the fastest of several ways to read 1 GB."""
    data = torch.ones(2**28)
    readers = data.sum, partial(torch.dot, *data.view(2, -1))
    readers += (partial(torch.mv, data.view(-1, 2**12), torch.ones(2**12)),)
    own, *reads = seconds_in_turns([work, *readers], repeats)
    return statistics.median(own), data.nbytes / 1e9 / min(map(min, reads))


def bytes_read(closure):
    """The matrix bytes that one call needs. The adjoint needs no row whose gradient is zero."""

    def entry_bytes(shard, planes):
        sizes = (part.element_size() for part in (shard.indices, shard.first, shard.rest))
        return int(np.dot(list(sizes), [1, 1, planes - 1]))

    with (
        mock.patch.object(kernels, "product", wraps=kernels.product) as product,
        mock.patch.object(kernels, "adjoint", wraps=kernels.adjoint) as adjoint,
    ):
        closure()
    total = 0
    for shard, _, out in (call.args for call in product.call_args_list):
        total += len(shard.indices) * entry_bytes(shard, out.shape[-1])
    for shard, grads, _ in (call.args for call in adjoint.call_args_list):
        entries = int(shard.indptr.diff()[grads[0].any(-1)].sum())
        total += entries * entry_bytes(shard, grads.shape[-1])
    if not total:
        raise RuntimeError("The solver's closure called no kernel that the benchmark counts.")
    return total


def closure_figures(planner):
    """Time the function that the planner hands its optimizer in the next round."""
    with mock.patch.object(planner.optimizer, "step", wraps=planner.optimizer.step) as step:
        planner.step()
    closure = step.call_args.args[0]
    needed = bytes_read(closure)
    seconds, available = beside_bandwidth(closure, 21)
    return {"closure_s": seconds, "closure_bytes": needed, "bandwidth_gb_s": available}


def measure_size(config, overrides, with_closure):
    load_s, problem = timed(lambda: torchplan.load(config, overrides))
    planner, per_iteration = problem.planner(), []
    while len(per_iteration) < ROUNDS and not planner.done:
        before = planner.optimizer.iterations
        seconds, result = timed(planner.step)
        per_iteration.append(seconds / (result.iterations - before))
    figures = {
        "nnz": sum(stack.nnz for stack in problem.layout.stacks.values()),
        "n_spots": problem.n_spots,
        "n_probabilistic_voxels": problem.n_probabilistic_voxels,
        "load_s": load_s,
        "iteration_s": statistics.median(per_iteration),
        "memory_gb": peak_memory_gb(),
    }
    return figures | (closure_figures(planner) if with_closure else {})


def overrides_for(config_path, shares):
    """For each share of the voxels: a coarser dose grid, and a smaller sample of it."""
    config = read_config(config_path)
    spacing_mm = config.grid.spacing_mm or 10 * open_patient(config).grid.voxel_cc ** (1 / 3)
    for share in shares:
        coarser = round(spacing_mm / share ** (1 / 3), 3)
        fewer = max(round(config.sampling.max_voxels * share), 10)
        yield [f"grid.spacing_mm={coarser}", f"sampling.max_voxels={fewer}"] if share < 1 else []


def scaling_figure(sizes):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    nnz = np.array([size["nnz"] for size in sizes]) / 1e6
    panels = ("iteration_s", 1e3, "Time per iteration (ms)"), ("memory_gb", 1, "Peak memory (GB)")
    for axes, (key, factor, label) in zip(figure.subplots(1, 2), panels, strict=True):
        values = factor * np.array([size[key] for size in sizes])
        axes.loglog(nnz, values, "o-", color="#1f6fb2", label="measured")
        axes.loglog(nnz, values[0] * nnz / nnz[0], "--", color="0.5", label="in proportion")
        axes.set(xlabel="Non-zeros (millions)", ylabel=label)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False)
    return figure


def rows(options):
    shares, sizes = [share / 30 for share in SHARES] if options.quick else SHARES, []
    for share, overrides in zip(shares, overrides_for(options.config, shares), strict=True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # for its peak
            job = pool.submit(measure_size, options.config, overrides, share == shares[-1])
            sizes.append(job.result())
    scaling_figure(sizes).savefig(options.out / "scaling.png", dpi=130)

    small, full = sizes[0], sizes[-1]
    available = full["bandwidth_gb_s"]
    achieved = full["closure_bytes"] / 1e9 / full["closure_s"]
    yield Row(
        "Objective and gradient at the paper's size: share of the bandwidth",
        "Reading memory",
        f"{full['closure_bytes'] / 1e6:.0f} MB in {duration(full['closure_s'])}",
        f"{available:.1f} GB/s",
        achieved / available,
        0.6,
        details=full,
    )
    against = f"{small['nnz'] / 1e6:.3g} M non-zeros"
    for key, work, show in (
        ("iteration_s", "Time per iteration", duration),
        ("memory_gb", "Peak memory", "{:.2g} GB".format),
    ):
        growth = full[key] / small[key] / (full["nnz"] / small["nnz"])
        work += f" at {full['nnz'] / 1e6:.3g} M non-zeros: growth over theirs"
        yield Row(
            work, against, show(full[key]), show(small[key]), growth, 1, True, "", {"sizes": sizes}
        )
