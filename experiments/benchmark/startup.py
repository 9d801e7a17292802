"""How long `torchplan --help` takes."""

import subprocess
import sys

from experiments.benchmark.measure import Row, duration, median_seconds


def rows(options):
    command = [sys.executable, "-m", "torchplan", "--help"]
    seconds = median_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 5)
    return [Row("`torchplan --help`: seconds", "", duration(seconds), "", seconds, 1, True)]
