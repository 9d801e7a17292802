"""Dose-volume metrics: their spelling, and their value for the doses of equally large voxels."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from torchplan.anatomy.metric import DoseMetric
from torchplan.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

Kind = Literal["D%", "Dcc", "DCcc", "V", "Vcc", "CV", "CVcc", "mean", "min", "max"]

_NUMBER, _CC, _GY = r"(\d+\.?\d*|\.\d+)", r"(?:cc|cm3|cm³|ml)", r"gy(?:\s*\(rbe\))?"
_DOSES: dict[str, Kind] = {"d%": "D%", "dcc": "Dcc", "dc%": "D%", "dccc": "DCcc"}
_VOLUMES: dict[str, Kind] = {"v": "V", "vcc": "Vcc", "cv": "CV", "cvcc": "CVcc"}
_WORDS: tuple[Kind, ...] = ("mean", "min", "max")


@dataclass(frozen=True)
class Metric(DoseMetric):
    """A DVH metric: a point on the dose-volume histogram, or the mean.

    A D metric is the least dose in that hottest volume, interpolated like `numpy.percentile`.
    A V metric is the percentage of the volume that gets at least that dose. Their complements
    count from the cold end: DC is the highest dose in that coldest volume, and CV the volume that
    gets less than that dose.

    Args:
        kind: "D%", "Dcc", "DCcc", "mean", "min" or "max" for a dose; "V" or "CV" for a volume in
            percent; "Vcc" or "CVcc" for one in cc.
        level: The volume in percent ("D%") or in cc ("Dcc", "DCcc"), or a volume's dose in Gy.

    Example:
        >>> Metric.parse("D98%")
        Metric(kind='D%', level=98.0)
        >>> Metric("V", 40)(torch.tensor([10.0, 30, 50, 70]), torch.ones(4))
        tensor(50.)
    """

    kind: Kind
    level: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise InputError(f"unknown kind of metric {self.kind!r}")
        if not math.isfinite(self.level) or self.level < 0:
            raise InputError(f"metric {self}: the number must be finite and not negative")
        if self.kind == "D%" and self.level > 100:
            raise InputError(f"metric {self}: a volume cannot exceed 100%")

    @classmethod
    def parse(cls, text: str) -> "Metric":
        """Read `D98%`, `D0.03cc`, `DC700cc`, `V40Gy`, `CV10Gy[cc]`, `mean`, `min` or `max`, in any
        case and spacing. A volume is in percent unless `[cc]` follows."""
        spelled = str(text).strip().lower()
        dose = re.sub(rf"\s*\[\s*{_GY}\s*]$", "", spelled)
        for word in _WORDS:
            if re.fullmatch(rf"(?:d\s*)?{word}", dose):
                return cls(word)
        if match := re.fullmatch(rf"(dc?)\s*{_NUMBER}\s*(%|{_CC})", dose):
            key, level = match[1] + ("%" if match[3] == "%" else "cc"), float(match[2])
            return cls(_DOSES[key], round(100 - level, 9) if key == "dc%" else level)
        unit = rf"(?:\s*\[\s*(?:%|({_CC}))\s*])?"
        if match := re.fullmatch(rf"(c?v)\s*{_NUMBER}\s*(c?){_GY}{unit}", spelled):
            kind = _VOLUMES[match[1] + "cc" * bool(match[4])]
            return cls(kind, float(match[2]) / (100 if match[3] else 1))
        if re.search(r"\d,\d", spelled):
            raise InputError(f"metric {text!r} has a decimal comma: write a point")
        raise InputError(
            f"unknown metric {text!r}: write it with its unit, like D98%, D0.03cc or V40Gy, "
            "or as mean, min or max"
        )

    def __str__(self) -> str:
        level = np.format_float_positional(self.level, precision=9, trim="-")
        if self.is_volume:
            return f"{self.kind.removesuffix('cc')}{level}Gy" + "[cc]" * (self.unit == "cc")
        spelling = {"D%": f"D{level}%", "Dcc": f"D{level}cc", "DCcc": f"DC{level}cc"}
        return spelling.get(self.kind, self.kind)

    @property
    def unit(self) -> str:
        """The unit of the metric's value: "%" or "cc" for a volume, otherwise "Gy"."""
        return {"V": "%", "CV": "%", "Vcc": "cc", "CVcc": "cc"}.get(self.kind, "Gy")

    @property
    def is_volume(self) -> bool:
        """Whether it is a V or a CV metric."""
        return self.unit != "Gy"

    @property
    def falls(self) -> bool:
        return self.kind in ("CV", "CVcc")

    def in_cc(self) -> "Metric":
        """The same volume in cc. Any other metric stays as it is."""
        return Metric(_VOLUMES.get(self.kind.lower() + "cc", self.kind), self.level)

    def from_percent(self, percent: Any, total_cc: Any) -> Any:
        """This volume, if `percent` of a structure of `total_cc` gets at least its dose."""
        percent = 100 - percent if self.falls else percent
        return percent * total_cc / 100 if self.unit == "cc" else percent

    def to_percent(self, value: float, total_cc: float) -> float:
        """The inverse of `from_percent`."""
        percent = 100 * value / total_cc if self.unit == "cc" else value
        return 100 - percent if self.falls else percent

    @property
    def is_quantile(self) -> bool:
        """Whether the metric is a quantile of the voxel doses: a D metric, min or max."""
        return not self.is_volume and self.kind != "mean"

    def hottest_fraction(self, n_voxels: int, voxel_cc: float) -> float:
        """The share of the volume that gets at least the metric's dose: 0 for max, 1 for min.

        A volume in cc beyond the structure's own means the whole structure.
        """
        if self.kind == "D%":
            return self.level / 100
        if self.kind in ("Dcc", "DCcc"):
            share = min(1.0, self.level / (n_voxels * voxel_cc))
            return share if self.kind == "Dcc" else 1 - share
        if self.kind in ("min", "max"):
            return float(self.kind == "min")
        raise ValueError(f"{self} is not a quantile of the voxel doses")

    def __call__(self, dose_gy: "Tensor", volume_cc: "Tensor") -> "Tensor":
        """A V metric counts, so it has no gradient: `volume_at_dose` is its smooth form."""
        if self.kind == "mean":
            return mean_dose(dose_gy, volume_cc)
        if self.is_volume:
            share = mean_dose((dose_gy >= self.level).to(dose_gy.dtype), volume_cc)
            return self.from_percent(100 * share, volume_cc.sum())
        if self.kind in ("Dcc", "DCcc"):
            part = 100 * self.level / volume_cc.sum()
            return dose_at_volume(dose_gy, volume_cc, part if self.kind == "Dcc" else 100 - part)
        return dose_at_volume(dose_gy, volume_cc, 100 * self.hottest_fraction(1, 1))

    def of(self, doses: ArrayLike, voxel_cc: float) -> np.ndarray:
        """The metric of `doses` [..., n] in Gy, as float64 [...]."""
        values = np.asarray(doses, dtype=np.float64)
        if values.ndim == 0 or values.shape[-1] == 0:
            raise InputError(f"{self} needs the dose of at least one voxel")
        if self.kind == "mean":
            return values.mean(axis=-1)
        if self.is_volume:
            share = (values >= self.level).mean(axis=-1)
            return self.from_percent(100 * share, values.shape[-1] * voxel_cc)
        return np.quantile(values, 1 - self.hottest_fraction(values.shape[-1], voxel_cc), axis=-1)


def mean_dose(dose_gy: "Tensor", volume_cc: "Tensor") -> "Tensor":
    """The mean dose [...] in Gy, weighted by volume.

    Args:
        dose_gy: The voxels' doses [..., n].
        volume_cc: Their volumes [n].

    Example:
        >>> mean_dose(torch.tensor([20.0, 60.0]), volume_cc=torch.tensor([3.0, 1.0]))
        tensor(30.)
    """
    return (dose_gy * (volume_cc / volume_cc.sum())).sum(-1)


def dose_at_volume(dose_gy: "Tensor", volume_cc: "Tensor", percent: "float | Tensor") -> "Tensor":
    """Dx% [...] in Gy: the least dose in the hottest `percent` of the volume.

    The gradient goes to the two voxels at that rank.

    Args:
        dose_gy: The voxels' doses [..., n].
        volume_cc: Their volumes [n].
        percent: From 0, which gives the maximum, to 100, which gives the minimum.

    Example:
        >>> dose_at_volume(torch.tensor([10.0, 20, 30, 40, 50]), torch.ones(5), percent=25)
        tensor(40.)
    """
    if dose_gy.shape[-1] == 1:
        return dose_gy[..., 0]
    ordered, order = dose_gy.sort(-1, descending=True)
    volumes = volume_cc.double()[order]
    steps = (volumes[..., 1:] + volumes[..., :-1]) / 2  # from one voxel's middle to the next
    ends = steps.cumsum(-1)
    wanted = ends[..., -1:] * percent / 100
    index = (ends < wanted).sum(-1, keepdim=True).clamp(max=steps.shape[-1] - 1)
    left = ((ends.gather(-1, index) - wanted) / steps.gather(-1, index)).clamp(0, 1)
    hotter, colder = ordered.gather(-1, index), ordered.gather(-1, index + 1)
    return colder.lerp(hotter, left.to(dose_gy.dtype))[..., 0]


def volume_at_dose(
    dose_gy: "Tensor", volume_cc: "Tensor", level_gy: float, softness_gy: float = 0.25
) -> "Tensor":
    """VxGy [...]: the percentage of the volume that gets at least `level_gy`, with a gradient.

    Args:
        dose_gy: The voxels' doses [..., n].
        volume_cc: Their volumes [n].
        level_gy: The dose from which a voxel counts.
        softness_gy: The width of the logistic step by which it comes to count.

    Example:
        >>> volume_at_dose(torch.tensor([10.0, 30, 50, 70]), torch.ones(4), level_gy=60)
        tensor(25.)
    """
    return 100 * mean_dose(((dose_gy - level_gy) / softness_gy).sigmoid(), volume_cc)
