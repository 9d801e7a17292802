"""Each speed claim beside its baseline: `python -m experiments.benchmark --help`."""
