"""Dose engines: the protocol, and the built-in proton pencil beam."""

from torchplan.dose.beams import Beam, Spots
from torchplan.dose.protocol import Engine, influence_matrix, scenario_doses

__all__ = ["Beam", "Engine", "Spots", "influence_matrix", "scenario_doses"]
