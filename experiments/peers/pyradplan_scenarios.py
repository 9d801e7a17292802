"""pyRadPlan as torchplan's dose engine: one TG-119 matrix for each row of `torchplan scenarios`.

    PEER/bin/python experiments/peers/pyradplan_scenarios.py scenarios.csv grid.json FOLDER

grid.json has the dose grid's `shape`, `spacing_mm` and `origin_mm`. Matrices that FOLDER already
has are kept, so an interrupted run carries on.
"""

import argparse
import csv
import json
from pathlib import Path

import numpy as np
import pyRadPlan
from pyRadPlan.core import Grid
from pyRadPlan.ct import default_hlut
from pyradplan_tg119 import matrix_of, proton_plan
from scipy import sparse

RBE = 1.1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", type=Path)
    parser.add_argument("grid", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--spot-spacing-mm", type=float, default=10.0)
    parser.add_argument("--layer-spacing-mm", type=float, default=5.0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    ours = json.loads(args.grid.read_text())
    grid = Grid(
        resolution=dict(zip("xyz", ours["spacing_mm"], strict=True)),
        dimensions=tuple(ours["shape"]),
        origin=np.array(ours["origin_mm"]),
    )
    ct, cst = pyRadPlan.load_tg119()
    plan = proton_plan(args.spot_spacing_mm)
    plan.prop_stf["longitudinal_spot_spacing"] = args.layer_spacing_mm
    stf = pyRadPlan.generate_stf(ct, cst, plan)

    for row in csv.DictReader(args.scenarios.read_text().splitlines()):
        path = args.folder / f"{row['file']}.npz"
        if path.exists():
            continue
        shifted = stf.model_copy(deep=True)
        for beam in shifted.beams:  # the patient's shift is the beams' shift, negated
            beam.iso_center = beam.iso_center - [float(row[f"{axis}_mm"]) for axis in "xyz"]
        hu_table = default_hlut() * [1, 1 + float(row["range"])]
        plan.prop_dose_calc = {"dose_grid": grid, "hlut": hu_table}
        dij = pyRadPlan.calc_dose_influence(ct, cst, shifted, plan)
        if not np.allclose(dij.dose_grid.origin, grid.origin):
            raise SystemExit(f"pyRadPlan moved the dose grid to {dij.dose_grid.origin}.")
        partial = path.with_name("partial.npz")
        sparse.save_npz(partial, matrix_of(dij) * np.float32(RBE), compressed=False)
        partial.replace(path)
        print(path.name, flush=True)


if __name__ == "__main__":
    main()
