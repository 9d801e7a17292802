"""How many sampled courses an evaluation may take."""

from numbers import Integral

from torchplan.errors import InputError

MIN_SAMPLES = 100
MAX_SAMPLES = 1_000_000
"""The sampled basis is held whole: a million samples of 73 basis vectors are 0.3 GB."""
MAX_SAMPLED_FRACTIONS = 20_000_000
"""With random errors, the most that samples times fractions may be."""


def check_samples(count: int, name: str = "samples", fractions: int = 1) -> None:
    most = min(MAX_SAMPLES, MAX_SAMPLED_FRACTIONS // fractions)
    if not isinstance(count, Integral) or not MIN_SAMPLES <= count <= most:
        why = f" for {fractions} fractions with random errors" if most < MAX_SAMPLES else ""
        raise InputError(
            f"{name} must be a whole number from {MIN_SAMPLES} to {most:,}{why}, not {count!r}"
        )
