"""The AAPM TG-119 phantom beside pyRadPlan: its matrix, its optimisation, and a whole plan."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import yaml

from experiments.benchmark.measure import Row, duration, speed_up, timed
from experiments.tg119_pyradplan import PeerPlan, time_influence
from torchplan.influence.shard import Shard
from torchplan.influence.stack import Stack
from torchplan.solve.lbfgs import BoundedLBFGS

PEER_SCRIPT = Path(__file__).parents[1] / "peers" / "pyradplan_tg119.py"
MOST_ITERATIONS = 2000


def optimise(peer, matrix, goal):
    """Weights whose objective on pyRadPlan's `matrix` is at most `goal`, and the iterations."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    shard = Shard.blank(np.append(matrix.indptr[rows], matrix.nnz), matrix.indices, 1)
    shard.first.numpy()[: matrix.nnz] = matrix.data
    stack = Stack([shard], matrix.shape[1])

    # Structures do not overlap here, so each row has one weight, one level and one lowest excess.
    weight, level, floor = torch.zeros(3, len(rows))
    for term in peer.result["objectives"]:
        voxels = peer.arrays[f"voxels_{term['structure']}"]
        own = torch.from_numpy(np.isin(rows, voxels))
        weight[own], level[own] = term["weight"] / len(voxels), term["dose_gy"]
        floor[own] = -torch.inf if term["type"] == "deviation" else 0
    target = floor < 0
    curvature = stack.column_squares(weight).double()
    uniform = level[target].mean() / stack.product(torch.ones(stack.n_spots))[target].mean()
    x = torch.full_like(curvature, float(uniform), requires_grad=True)
    optimizer = BoundedLBFGS([x], 10, scale=(curvature / curvature.mean() + 0.03).rsqrt())

    def closure():
        excess = (stack.product(x.float())[:, 0] - level).clamp(min=floor)
        loss = (weight * excess * excess).sum()
        loss.backward()
        return loss

    while optimizer.step(closure) > goal * (1 - 1e-5) and optimizer.iterations < MOST_ITERATIONS:
        pass
    return x.detach().numpy(), optimizer.iterations


def peer_objective(peer, dose):
    """pyRadPlan's objective for a dose on the grid, with none of our code."""
    total = 0.0
    for term in peer.result["objectives"]:
        excess = dose[peer.arrays[f"voxels_{term['structure']}"]] - term["dose_gy"]
        total += term["weight"] * np.mean(
            excess.clip(0 if term["type"] == "overdose" else -np.inf) ** 2
        )
    return float(total)


def influence_row(peer, name):
    seconds, matrix = time_influence(peer)
    details = {"n_spots": matrix.shape[1], "nnz": matrix.nnz, "baseline_nnz": peer.result["nnz"]}
    theirs = peer.result["seconds"]["influence"]
    return speed_up("Influence matrix, TG-119", name, seconds, theirs, 10, "", details)


def nominal_row(peer, name):
    matrix, goal = peer.matrix(), peer.result["objective"]
    optimise(peer, matrix, np.inf)  # compiles the kernels
    seconds, (weights, iterations) = timed(lambda: optimise(peer, matrix, goal))
    reached = peer_objective(peer, matrix @ weights)
    details = {"objective": reached, "baseline_objective": goal, "iterations": iterations}
    details["baseline_iterations"] = peer.result["iterations"]
    fault = "" if reached <= goal else "its objective was not reached"
    work, theirs = "Nominal optimisation of its matrix", peer.result["seconds"]["optimise"]
    return speed_up(work, f"{name} with SciPy", seconds, theirs, 5, fault, details)


def plan_config(peer, grid_mm, spot_mm):
    """pyRadPlan's objectives, with the target's and the core's taken at percentiles."""
    objectives = []
    for term in peer.result["objectives"]:
        entry = {"structure": term["structure"], "dose": term["dose_gy"], "weight": term["weight"]}
        if term["type"] == "deviation":
            objectives.append(entry | {"type": "underdose", "at": "P10"})
        at = {"OuterTarget": "P90", "Core": "P95"}.get(term["structure"], "nominal")
        objectives.append(entry | {"type": "overdose", "at": at})
    return {
        "patient": {"matrad": str(peer.folder / "TG119.mat")},
        "prescription": {"target": "OuterTarget", "dose_gy": 50},
        "beams": [{"gantry": beam["gantry_deg"]} for beam in peer.result["beams"]],
        "grid": {"spacing_mm": grid_mm},
        "spots": {"spacing_mm": spot_mm, "layer_spacing_mm": spot_mm},
        "engine": {"machine": str(peer.folder / "protons_Generic.mat")},
        "objectives": objectives,
        "goals": [
            {"structure": "OuterTarget", "metric": "D95%", "at_least": "90%", "at": "P10"},
            {"structure": "OuterTarget", "metric": "D10%", "at_most": "110%", "at": "P90"},
            {"structure": "Core", "metric": "D10%", "at_most": 35, "at": "P95"},
        ],
    }


def plan_row(peer, name, out, grid_mm, spot_mm):
    config, run = out / "tg119.yaml", out / "tg119-run"
    config.write_text(yaml.safe_dump(plan_config(peer, grid_mm, spot_mm), sort_keys=False))
    command = [sys.executable, "-m", "torchplan", "run", config, "--out", run, "--overwrite"]
    with tempfile.TemporaryDirectory(dir=out) as cache:
        environment = os.environ | {"TORCHPLAN_CACHE": cache}
        seconds, _ = timed(
            lambda: subprocess.run(command, check=True, env=environment, stdout=sys.stderr)
        )
    summary, theirs = (
        json.loads((run / "summary.json").read_text()),
        peer.result["seconds"]["total"],
    )
    keys = "n_spots", "n_probabilistic_voxels", "iterations", "seconds", "peak_memory_gb"
    return Row(
        f"Whole probabilistic plan, cold, {summary['n_spots']:,} spots: share of the time",
        f"{name}, whole nominal plan, {peer.result['n_spots']:,} spots",
        duration(seconds),
        duration(theirs),
        seconds / theirs,
        2,
        at_most=True,
        fault="" if summary["status"] == "converged" else summary["status"],
        details={key: summary.get(key) for key in keys},
    )


def rows(options):
    folder, (grid_mm, spot_mm) = options.out / "pyradplan", (10, 15) if options.quick else (3, 5)
    sizes = f"--grid-mm={grid_mm}", f"--spot-spacing-mm={spot_mm}"
    with (options.out / "pyradplan.log").open("w") as log:
        command = [options.pyradplan, PEER_SCRIPT, folder, *sizes]
        subprocess.run(command, check=True, stdout=log, stderr=log)
    peer = PeerPlan(folder)
    name = f"pyRadPlan {peer.result['pyradplan']}"
    yield influence_row(peer, name)
    yield nominal_row(peer, name)
    yield plan_row(peer, name, options.out, grid_mm, spot_mm)
