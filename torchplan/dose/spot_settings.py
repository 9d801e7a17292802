"""How densely spots are placed."""

from pydantic import BaseModel, ConfigDict, Field


class SpotSettings(BaseModel):
    """The spots' lattice, and a margin around the target on top of what the errors need."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    spacing_mm: float = Field(default=5.0, ge=1, le=50)
    """Between neighbouring spots, in the isocentre plane."""
    layer_spacing_mm: float = Field(default=4.0, ge=1, le=50)
    """Between the ranges in water of neighbouring energy layers."""
    margin_mm: float = Field(default=2.0, ge=0, le=50)
