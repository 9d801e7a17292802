"""From a config to a run's folder, and the work that starts from such a folder."""

from torchplan.pipeline.run import run_plan

__all__ = ["run_plan"]
