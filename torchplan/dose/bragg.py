"""The built-in machine: Bragg curves and scatter in water from first principles."""

from functools import cache

import numpy as np
from scipy import ndimage

from torchplan.dose.machine import DepthCurves, Machine
from torchplan.errors import InputError

GY_MM2_PER_MEV_MM = 0.1602177  # 1e6 protons that each lose 1 MeV per mm of water

_PROTON_MEV, _ELECTRON_MEV = 938.272, 0.510999
_BETHE_MEV_MM = 0.0307075 * 0.55509  # K Z/A of water
_EXCITATION_MEV = 75e-6
_RADIATION_LENGTH_MM = 360.8
_SCATTER_MEV = 13.6
_NUCLEAR_LOSS_PER_MM = 0.0012  # of the fluence that reaches the end of range
_NUCLEAR_LOCAL_SHARE = 0.6  # the rest leaves with neutrons and photons
_BUILD_UP_SHARE = 0.1  # of the range: the secondaries' mean reach
_STEP_MM = 0.2


@cache
def _csda_table() -> tuple[np.ndarray, np.ndarray]:
    """Energies and their ranges in water, by integrating the Bethe formula."""
    energy = np.geomspace(0.5, 400, 2000)
    gamma2 = (1 + energy / _PROTON_MEV) ** 2
    beta2 = 1 - 1 / gamma2
    logarithm = np.log(2 * _ELECTRON_MEV * beta2 * gamma2 / _EXCITATION_MEV)
    mm_per_mev = beta2 / (_BETHE_MEV_MM * (logarithm - beta2))
    steps = np.diff(energy) * (mm_per_mev[1:] + mm_per_mev[:-1]) / 2
    return np.r_[0, energy], np.r_[0, np.cumsum(np.r_[0.009, steps])]


def _energy_mev(residual_mm: np.ndarray) -> np.ndarray:
    energies, ranges = _csda_table()
    return np.interp(residual_mm, ranges, energies)


def _scattering_power(residual_mm: np.ndarray) -> np.ndarray:
    """Angular variance gained per mm of water, rad^2, in one plane."""
    energy = _energy_mev(np.maximum(residual_mm, _STEP_MM))
    momentum_times_speed = energy * (energy + 2 * _PROTON_MEV) / (energy + _PROTON_MEV)
    return (_SCATTER_MEV / momentum_times_speed) ** 2 / _RADIATION_LENGTH_MM


def slab_scatter(range_mm: float, thickness_mm: float) -> np.ndarray:
    """The variance that a slab of water causes at d mm behind it: (c0, c1, c2) of a quadratic."""
    to_exit = (np.arange(200) + 0.5) * thickness_mm / 200
    gained = _scattering_power(range_mm - thickness_mm + to_exit) * thickness_mm / 200
    return np.array([gained @ to_exit**2, 2 * gained @ to_exit, gained.sum()])


def _curves(energy_mev: float, range_spread_mm: float) -> DepthCurves:
    range_mm = float(np.interp(energy_mev, *_csda_table()))
    spread_mm = np.hypot(0.12 * (range_mm / 10) ** 0.935, range_spread_mm)
    depth = np.arange(0, range_mm + 4 * spread_mm, _STEP_MM)
    residual = np.maximum(range_mm - depth, 0)
    at_entry = 1 + _NUCLEAR_LOSS_PER_MM * range_mm
    fluence = (1 + _NUCLEAR_LOSS_PER_MM * residual) / at_entry

    edges = range_mm - np.r_[depth - _STEP_MM / 2, depth[-1] + _STEP_MM / 2]
    electronic = fluence * -np.diff(_energy_mev(edges)) / _STEP_MM
    released = _NUCLEAR_LOCAL_SHARE * _NUCLEAR_LOSS_PER_MM / at_entry * _energy_mev(residual)
    nuclear = released * -np.expm1(-depth / (_BUILD_UP_SHARE * range_mm))
    dose = ndimage.gaussian_filter1d(
        electronic + nuclear, spread_mm / _STEP_MM, mode="nearest", truncate=5
    )

    # Fermi-Eyges: integrate the scattering power three times, up to where the protons stop.
    gained = _scattering_power(residual) * _STEP_MM
    variance = 2 * np.cumsum(np.cumsum(np.cumsum(gained)) * (residual > 0)) * _STEP_MM**2
    core = np.sqrt(ndimage.gaussian_filter1d(variance, spread_mm / _STEP_MM, mode="nearest"))
    # The halo holds the products of the protons lost so far. Its width is a generic choice.
    halo = np.hypot(core, 12 + 0.04 * depth)
    sigma_air = 2.7 + 6 * np.exp(-energy_mev / 75)
    return DepthCurves(
        depth,
        GY_MM2_PER_MEV_MM * dose,
        core,
        halo,
        _NUCLEAR_LOCAL_SHARE * (1 - fluence),
        np.array([sigma_air**2, 0, 0]),
    )


@cache
def analytic_machine(range_spread_mm: float = 2.5) -> Machine:
    """A generic scanning machine with any energy from 20 to 250 MeV, its source 2 m away.

    `range_spread_mm` is the SD of range that the energy spread and a ripple filter add to
    straggling.
    """
    if not 0 <= range_spread_mm <= 10:
        raise InputError(f"range_spread_mm must be from 0 to 10, not {range_spread_mm}.")
    energies = np.r_[np.arange(20, 50, 1.0), np.arange(50, 251, 2.5)]
    curves = tuple(_curves(energy, range_spread_mm) for energy in energies)
    return Machine("generic", energies, curves, source_distance_mm=2000.0, continuous=True)
