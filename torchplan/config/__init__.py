"""The YAML config: reading it, storing it, and opening the case that it describes."""

from torchplan.config.open import open_case
from torchplan.config.read import read_config, write_config
from torchplan.config.schema import Config

__all__ = ["Config", "open_case", "read_config", "write_config"]
