"""A plan made elsewhere, and the ways from its metersets to numbers of protons."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchplan.dose.beams import Spots
from torchplan.dose.protocol import Engine, scenario_doses
from torchplan.errors import InputError

PROTONS_PER_WEIGHT = 1e6

_PROTON_MEV = 938.272
_ELECTRON_EV = 510_999.0
_AIR_EXCITATION_EV = 85.7


@dataclass(frozen=True, eq=False)
class IonPlan:
    """Spots and their `metersets` [n] for the whole course of `fractions`.

    `unit` is "MU" (monitor units) or "NP" (number of protons).
    """

    spots: Spots
    metersets: np.ndarray
    unit: str
    fractions: int

    def weights(self, protons_per_mu: float | Mapping[float, float] | None = None) -> np.ndarray:
        """The built-in engine's weights [n], in 10^6 protons for the course.

        `protons_per_mu` is one number, or a table from energy in MeV, read linearly.
        """
        if self.unit == "NP":
            if protons_per_mu is not None:
                raise InputError("the plan already counts protons: leave out protons_per_mu")
            return self.metersets / PROTONS_PER_WEIGHT
        if protons_per_mu is None:
            raise InputError("the plan is in monitor units: give protons_per_mu")
        return self.metersets * self._calibration(protons_per_mu) / PROTONS_PER_WEIGHT

    def scaled_weights(
        self, engine: Engine, points_mm: np.ndarray, error: np.ndarray, dose_gy: float
    ) -> np.ndarray:
        """Weights [n] whose median dose at `points_mm` [m, 3] under `error` [4] is `dose_gy`.

        A monitor unit is taken as a fixed charge in an air-filled chamber, so that it counts
        protons in inverse proportion to their stopping power in air.
        """
        weights = self.metersets / self.metersets.max()
        if self.unit == "MU":
            weights = weights / _relative_air_stopping(self.spots.energy_mev)
        doses = scenario_doses(engine, points_mm, error, weights)[0]
        median = float(np.median(doses))
        if not median > 0.05 * doses.max():
            raise InputError(
                "the plan misses half of the target or more, so it cannot be scaled to the "
                "prescription; is it a plan for this patient and target?"
            )
        return weights * (dose_gy / median)

    def _calibration(self, protons_per_mu: float | Mapping[float, float]) -> np.ndarray:
        used = self.spots.energy_mev
        if not isinstance(protons_per_mu, Mapping):
            protons_per_mu = {used.min(): protons_per_mu, used.max(): protons_per_mu}
        table = np.array(sorted(protons_per_mu.items()), dtype=np.float64)
        if not table.size or not (np.isfinite(table) & (table > 0)).all():
            raise InputError("protons_per_mu must hold positive numbers")
        energies, protons = table.T
        if used.min() < energies[0] or used.max() > energies[-1]:
            raise InputError(
                f"protons_per_mu covers {energies[0]:g} to {energies[-1]:g} MeV, but the plan "
                f"uses {used.min():g} to {used.max():g} MeV"
            )
        return np.interp(used, energies, protons)


def _relative_air_stopping(energy_mev: np.ndarray) -> np.ndarray:
    """Bethe's formula, without its constant factor."""
    gamma = 1 + energy_mev / _PROTON_MEV
    beta2 = 1 - gamma**-2
    return (np.log(2 * _ELECTRON_EV * beta2 * gamma**2 / _AIR_EXCITATION_EV) - beta2) / beta2
