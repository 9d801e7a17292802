"""pyRadPlan's own nominal proton plan of the AAPM TG-119 phantom, timed and written to a folder.

Run it with the Python of an environment that has `pyradplan==0.5.0`, `pydantic<2.14`, `numpy<2.4`:

    PEER/bin/python experiments/peers/pyradplan_tg119.py FOLDER

FOLDER gets the following. Voxels are C-order flat indices of [x, y, z] on the dose grid, and dose
is physical, in Gy per 1e6 protons.

    result.json          seconds, dose grid, beams, objectives, final objective, iterations
    matrix.npz           SciPy CSR [voxels, spots], float32
    arrays.npz           beam, energy_mev, x_mm, y_mm and weights by spot; hu_table; the voxels of
                         each objective, after overlap priorities, as voxels_NAME
    TG119.mat            the phantom, and
    protons_Generic.mat  the machine, both copied from the package

The objective is the sum of weight * mean(f(dose - dose_gy)^2) over each structure's voxels, where
f is the identity for "deviation", and keeps the positive part for "overdose".
"""

import argparse
import json
import shutil
import time
from importlib import metadata, resources
from pathlib import Path

import numpy as np
import pyRadPlan
from pyRadPlan.ct import default_hlut
from scipy import sparse

GANTRY_DEG = [90, 270]
DATA = resources.files("pyRadPlan") / "data"
TYPES = {"Squared Deviation": "deviation", "Squared Overdosing": "overdose"}


def proton_plan(spot_spacing_mm):
    plan = pyRadPlan.IonPlan(radiation_mode="protons", machine="Generic")
    plan.prop_stf = {
        "gantry_angles": GANTRY_DEG,
        "couch_angles": [0] * len(GANTRY_DEG),
        "bixel_width": spot_spacing_mm,
    }
    plan.prop_opt = {"solver": "scipy"}
    return plan


def voxel_order(dij):
    """pyRadPlan's row, in C order of [z, y, x], for each C-order voxel of [x, y, z]."""
    nx, ny, nz = dij.dose_grid.dimensions
    return np.arange(nx * ny * nz).reshape(nz, ny, nx).transpose().ravel()


def matrix_of(dij):
    return sparse.csr_array(dij.physical_dose.flat[0], dtype=np.float32)[voxel_order(dij)]


def spot_arrays(stf):
    """pyRadPlan's beam's-eye x and z are the gantry's X and Y."""
    rows = [
        (index, beamlet.energy, ray.ray_pos_bev[0], ray.ray_pos_bev[2])
        for index, beam in enumerate(stf.beams)
        for ray in beam.rays
        for beamlet in ray.beamlets
    ]
    return dict(zip(("beam", "energy_mev", "x_mm", "y_mm"), np.array(rows).T, strict=True))


def objectives_on_grid(ct, cst, dij):
    """The objectives, and the voxels that pyRadPlan's optimiser gives each."""
    resampled = cst.apply_overlap_priorities().resample_on_new_ct(
        ct.resample_to_grid(dij.dose_grid)
    )
    voxel_of_row = np.argsort(voxel_order(dij))
    objectives, voxels = [], {}
    for voi in resampled.vois:
        voxels[f"voxels_{voi.name}"] = np.sort(voxel_of_row[voi.indices_numpy])
        objectives += [
            {
                "structure": voi.name,
                "type": TYPES[objective.name],
                "dose_gy": float(objective.parameters[0]),
                "weight": float(objective.priority),
            }
            for objective in voi.objectives
        ]
    return objectives, voxels


def objective_value(dose, objectives, voxels):
    total = 0.0
    for objective in objectives:
        excess = dose[voxels[f"voxels_{objective['structure']}"]] - objective["dose_gy"]
        if objective["type"] == "overdose":
            excess = np.maximum(excess, 0)
        total += objective["weight"] * np.mean(excess**2)
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--grid-mm", type=float, default=3.0)
    parser.add_argument("--spot-spacing-mm", type=float, default=5.0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    seconds, info = {}, {}

    def timed(stage, work, repeats=1):
        times = []
        for _ in range(repeats):
            start, result = time.perf_counter(), None
            result = work()
            times.append(time.perf_counter() - start)
        seconds[stage] = float(np.median(times))
        return result

    ct, cst = timed("load", pyRadPlan.load_tg119)
    plan = proton_plan(args.spot_spacing_mm)
    plan.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", args.grid_mm)}}
    stf = timed("spots", lambda: pyRadPlan.generate_stf(ct, cst, plan))
    dij = timed("influence", lambda: pyRadPlan.calc_dose_influence(ct, cst, stf, plan), 3)
    weights = timed(
        "optimise", lambda: pyRadPlan.fluence_optimization(ct, cst, stf, dij, plan, opt_info=info)
    )
    seconds["total"] = sum(seconds.values())

    weights, matrix = np.asarray(weights, dtype=np.float64), matrix_of(dij)
    objectives, voxels = objectives_on_grid(ct, cst, dij)
    recomputed, reported = (
        objective_value(matrix @ weights, objectives, voxels),
        info["obj_history"],
    )
    if not np.isclose(recomputed, reported[-1], rtol=1e-3):
        raise SystemExit(f"The objective reads {recomputed}, but pyRadPlan had {reported[-1]}.")
    grid = dij.dose_grid
    result = {
        "version": 1,
        "pyradplan": metadata.version("pyradplan"),
        "seconds": seconds,
        "grid": {
            "shape": [int(count) for count in grid.dimensions],
            "spacing_mm": [grid.resolution[axis] for axis in "xyz"],
            "origin_mm": grid.origin.tolist(),
        },
        "beams": [
            {"gantry_deg": beam.gantry_angle, "isocenter_mm": beam.iso_center.tolist()}
            for beam in stf.beams
        ],
        "n_spots": matrix.shape[1],
        "nnz": matrix.nnz,
        "objectives": objectives,
        "objective": recomputed,
        "iterations": info["num_iter"],
        "objective_history": reported,
    }
    sparse.save_npz(args.folder / "matrix.npz", matrix, compressed=False)
    arrays = {**spot_arrays(stf), **voxels, "weights": weights, "hu_table": default_hlut()}
    np.savez(args.folder / "arrays.npz", **arrays)
    shutil.copyfile(DATA / "phantoms" / "TG119.mat", args.folder / "TG119.mat")
    shutil.copyfile(DATA / "machines" / "protons_Generic.mat", args.folder / "protons_Generic.mat")
    (args.folder / "result.json").write_text(json.dumps(result, indent=2))
    print(json.dumps({key: result[key] for key in ("seconds", "n_spots", "nnz", "objective")}))


if __name__ == "__main__":
    main()
