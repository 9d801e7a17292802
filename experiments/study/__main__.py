"""Plan each case robustly and probabilistically, and write the tables and figures.

A case is a config with worst-case terms and probabilistic goals. By default these are the five
phantoms, and with TORCHPLAN_TEST_DATA also a real brain's contours and a reference problem. A
rerun takes up where the last one stopped.
"""

import argparse
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from experiments.benchmark.measure import THREAD_VARIABLES
from experiments.study.cases import default_cases
from experiments.study.judge import study_case
from experiments.study.tables import figure, tables
from torchplan.config import read_config
from torchplan.errors import InputError


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.study", description=__doc__)
    parser.add_argument("configs", nargs="*", type=Path, help="your own cases")
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    parser.add_argument("--workers", type=int, default=2, help="cases at once, sharing the cores")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", dest="overrides")
    args = parser.parse_args(arguments)
    if args.workers < 1 or len({path.stem for path in args.configs}) < len(args.configs):
        parser.error("give at least one worker, and each config a name of its own")
    cases = {path.stem: (path, []) for path in args.configs} or default_cases(args.out)
    cases = {name: (path, [*own, *args.overrides]) for name, (path, own) in cases.items()}
    for case in cases.values():
        read_config(*case)

    threads = max((os.cpu_count() or 1) // args.workers, 1)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        jobs = {n: pool.submit(study_case, *case, args.out / n) for n, case in cases.items()}
    failed = {name: job.exception() for name, job in jobs.items() if job.exception()}
    results = {name: job.result() for name, job in jobs.items() if name not in failed}
    if results:
        (args.out / "results.json").write_text(json.dumps({"version": 1, **results}, indent=2))
        (args.out / "tables.md").write_text(tables(results), encoding="utf-8")
        figure(results).savefig(args.out / "study.png", dpi=120)
        print(tables(results))
    if failed:
        sys.exit("\n".join(f"{name} failed: {error!r}" for name, error in failed.items()))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
