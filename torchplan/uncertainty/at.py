"""Under which reading of the errors a dose is taken."""

import re
from dataclasses import dataclass
from typing import Literal

from torchplan.errors import InputError

Kind = Literal["nominal", "expected", "percentile", "worst-case"]
_WORDS: tuple[Kind, ...] = ("nominal", "expected", "worst-case")


@dataclass(frozen=True)
class At:
    """A reading of the errors. `percent` counts for the kind "percentile" only."""

    kind: Kind = "nominal"
    percent: float = 0.0

    def __post_init__(self) -> None:
        if self.kind == "percentile" and not 0 < self.percent < 100:
            raise InputError(f"{self}: a percentile lies strictly between 0 and 100")

    def __str__(self) -> str:
        return f"P{self.percent:g}" if self.kind == "percentile" else self.kind


def parse_at(text: str | At) -> At:
    """Read `nominal`, `expected`, `worst-case` or a percentile such as `P95`, in any case."""
    if isinstance(text, At):
        return text
    spelled = re.sub(r"[\s_-]+", "-", str(text).strip().lower())
    for word in _WORDS:
        if spelled == word:
            return At(word)
    if match := re.fullmatch(r"p\s*(\d+\.?\d*)", str(text).strip().lower()):
        return At("percentile", float(match[1]))
    if re.search(r"\d,\d", spelled):
        raise InputError(f"{text!r} has a decimal comma: write a point")
    raise InputError(
        f"unknown reading {text!r}: write nominal, expected, worst-case or a percentile like P95"
    )
