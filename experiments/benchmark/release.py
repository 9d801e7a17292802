"""Whole commands beside the first release, which expands every spot in full."""

import subprocess
import tarfile

from experiments.benchmark.commands import QUICK, ROOT, fault, limit_row, middle, plan, run
from experiments.benchmark.measure import Row, speed_up

RELEASE = "d3818d2"


def checked_out(options):
    """The release's source, with its kernels compiled."""
    tree, archive = options.out / RELEASE, options.out / f"{RELEASE}.tar"
    if not tree.exists():
        subprocess.run(["git", "archive", "-o", archive, RELEASE], check=True, cwd=ROOT)
        with tarfile.open(archive) as file:
            file.extractall(tree, filter="data")
    for own in (tree, ROOT):
        run(options, "warm-up", ["run", own / "configs/demo.yaml", *QUICK], own)
    return tree


def rows(options):
    tree = checked_out(options)
    # Objectives compare only on the same pencil beam.
    cases = [("paper-scale", options.config, ["engine.model=1"], 3, 1)]
    if options.data:
        cases.append(("pt_11-weighted", options.data / "pt_11-weighted.yaml", [], 1.5, 3))
    for name, config, overrides, most_gb, repeats in cases:
        turns = [
            (
                plan(options, f"{name}-release", config, tree=tree),
                plan(options, name, config, overrides),
            )
            for _ in range(1 if options.quick else repeats)
        ]
        old, new = map(middle, zip(*turns, strict=True))
        details = {"ours": new, "release": old}
        yield speed_up(name, RELEASE, new["wall_s"], old["wall_s"], 3, fault(new), details)
        yield limit_row(name, new, "peak_memory_gb", "GB", most_gb)
        if overrides:
            shown = (f"{figures['objective']:.4g}" for figures in (new, old))
            ratio = new["objective"] / old["objective"]
            yield Row(f"{name}: objective", RELEASE, *shown, ratio, 1.01, True)
