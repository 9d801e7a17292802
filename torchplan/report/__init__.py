"""Figures, as matplotlib `Figure`s that need no pyplot, and self-contained HTML pages."""

from torchplan.report.histograms import (
    comparison_dph_figure,
    comparison_dvh_figure,
    dph_figure,
    dvh_figure,
    nominal_dvh_figure,
)
from torchplan.report.pages import write_accuracy, write_comparison, write_report
from torchplan.report.responses import response_figure
from torchplan.report.slices import comparison_dose_figure, dose_figure

__all__ = [
    "comparison_dose_figure",
    "comparison_dph_figure",
    "comparison_dvh_figure",
    "dose_figure",
    "dph_figure",
    "dvh_figure",
    "nominal_dvh_figure",
    "response_figure",
    "write_accuracy",
    "write_comparison",
    "write_report",
]
