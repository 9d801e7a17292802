"""Where expansions are kept between runs."""

import os
from pathlib import Path


def default_cache_dir() -> Path:
    """`TORCHPLAN_CACHE`, or else `torchplan` in the user's cache folder."""
    if folder := os.environ.get("TORCHPLAN_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchplan"
