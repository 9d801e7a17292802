"""The built-in proton pencil-beam engine."""

import copy
from collections.abc import Collection
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchplan.anatomy.patient import Patient
from torchplan.engines.base import DoseEngine, TensorEngine
from torchplan.engines.beams import Spots
from torchplan.engines.bragg import analytic_machine
from torchplan.engines.densities import calibrated
from torchplan.engines.far_halo import FAR_REACH_MM, FarField, FarHalo, far_field
from torchplan.engines.layers import group_layers
from torchplan.engines.machine import Machine
from torchplan.engines.pencil_tensors import PencilTensors
from torchplan.engines.rays import BeamView, matter_corners_mm
from torchplan.engines.stopping_power import HuTable
from torchplan.errors import InputError
from torchplan.kernels import dose_cpu
from torchplan.kernels.checksum import digest
from torchplan.kernels.dose_torch import Field
from torchplan.kernels.layer_tables import Packed, pack
from torchplan.kernels.ray_lattice import DEPTH, LOCATED
from torchplan.kernels.uploads import CPU, upload
from torchplan.uncertainty.scenario import Error, Errors, Scenario, Scenarios, rigid_numbers

MAX_SHIFT_MM = 50.0  # rays are traced this far around the spots
MAX_RANGE_ERROR = 0.5  # more is most likely a percentage

_BLOCK_POINTS = 1 << 17  # located at once


class PencilBeamEngine(DoseEngine):
    """Gy(RBE) per 1e6 protons, from depth curves in water and ray-traced depth at each point.

    A setup error moves the spots across the patient's depth map, and a range error scales that
    map, so rays are traced once, on first use, for all scenarios. `doses` and `adjoint` have the
    whole dose. `influence` and `influence_on` have its sparse part, and `far_halo` the rest.

    Args:
        patient: Its CT is traced at full resolution.
        spots: The `n_spots` pencil beams, in the order of the weights [n_spots].
        machine: The beam model; by default `analytic_machine`.
        hu_table: From CT numbers to stopping power; by default a generic table.
        halo_reach_mm: The sparse part ends at most this far beyond a spot's core, in quadrature.
            A longer reach gives a denser matrix, and leaves less to the far halo.
        model: 1 is the earlier model, which stored plans may need. It narrows the whole halo to
            the reach, and takes each point's depth from one ray.

    Its methods take points [n, 3] in mm (LPS), and errors [S, 4]: the patient's shift along x, y
    and z in mm, and the relative range error. Doses are [S, n] and matrices [n, n_spots].

    Example:
        >>> import torchplan as tp
        >>> patient = tp.phantom("water-box")
        >>> engine = tp.PencilBeamEngine(patient, tp.place_spots(patient, "CTV", [tp.Beam(0)]))
        >>> engine.doses([[0, 0, 0]], [[0, 0, 0, 0], [2, 0, 0, 0.03]], [1] * engine.n_spots).shape
        (2, 1)
    """

    spots: Spots
    machine: Machine
    direct_doses = direct_patterns = True

    def __init__(
        self,
        patient: Patient,
        spots: Spots,
        machine: Machine | None = None,
        hu_table: HuTable | None = None,
        halo_reach_mm: float = 16.0,
        model: int = 2,
    ) -> None:
        if not 0 <= halo_reach_mm <= 300:
            raise InputError(f"halo_reach_mm must be from 0 to 300, not {halo_reach_mm}.")
        if model not in (1, 2):
            raise InputError(f"The pencil beam's model is 1 or 2, not {model!r}.")
        self.machine = machine or analytic_machine(model=model)
        self.model, self.halo_reach_mm = model, halo_reach_mm
        patient, self.hu_table = calibrated(patient, hu_table)
        self.grid, self.ct_hu, self._position = patient.grid, patient.ct_hu, patient.position
        self._axes = np.array([beam.axes(patient.position) for beam in spots.beams])
        self._let = False
        self.layers, layer = group_layers(spots, self.machine, halo_reach_mm, model)
        self._set_spots(spots, layer)

    def _set_spots(self, spots: Spots, layer: np.ndarray) -> None:
        self.spots, self.n_spots, self.spot_layer = spots, len(spots), layer
        self._spot_xy = np.array([spots.x_mm, spots.y_mm], np.float32).T
        self._order = np.lexsort((spots.x_mm, spots.y_mm, layer))
        self._packed = self._pack(self._order)
        vars(self).pop("_field", None)

    def _pack(self, columns: np.ndarray) -> Packed:
        return pack(self.layers, len(self._axes), self.spot_layer, self._spot_xy, columns)

    def _on(self, device: torch.device) -> "PencilBeamEngine":
        if type(self) is not PencilBeamEngine:  # a user's subclass is an outside engine
            return self
        other = copy.copy(self)
        other.device = device
        for name in ("views", "far_fields", "_field"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def _field(self) -> Field:
        return Field.of(self.layers, self.spot_layer, self._spot_xy, self.device)

    def _tensors(self) -> TensorEngine:
        if self.device == CPU:
            return TensorEngine(self)
        return PencilTensors(self._field, self._located, self.shifts, self._far_halo)

    def influence(self, points_mm: np.ndarray, error: Error) -> sparse.csr_array:
        """The sparse part [n, n_spots] at `points_mm` [n, 3] under `error` [4], in sorted rows."""
        errors = cast(Scenarios, [error])
        if self.device != CPU:
            found = [own.cpu().numpy() for own in self._tensors().entries(points_mm, errors, 0)]
            return sparse.csr_array((*found[::-1],), shape=(len(points_mm), self.n_spots))
        return self._above(points_mm, errors[0], -np.inf)

    def _above(self, points_mm: np.ndarray, error: Scenario, floor_gy: float) -> sparse.csr_array:
        shifts = self.shifts([error])
        return dose_cpu.matrix(self._packed, self._locate(points_mm, shifts), shifts, floor_gy)

    def influence_on(
        self, points_mm: np.ndarray, errors: Errors, indptr: np.ndarray, indices: np.ndarray
    ) -> np.ndarray:
        """The sparse part's values [S, nnz] on a CSR pattern under `errors` [S, 4].

        The result is the transpose of a C-ordered array: an entry's scenarios lie side by side.
        """
        shifts, points = self.shifts(errors), _checked(points_mm)
        indptr, indices = np.asarray(indptr), np.asarray(indices)
        check_pattern(indptr, indices, len(points), self.n_spots)
        if self.device != CPU:
            pattern = (upload(own, self.device, torch.int32) for own in (indptr, indices))
            found = self._tensors().influence_on(points, cast(Scenarios, errors), *pattern)
            return found.T.contiguous().cpu().numpy().T
        return self._on_pattern(self._packed, self._locate(points, shifts), shifts, indptr, indices)

    def _on_pattern(
        self, packed: Packed, located: np.ndarray, shifts: np.ndarray, *pattern: np.ndarray
    ) -> np.ndarray:
        """`influence_on` at located points, without its checks."""
        spots = self.spot_layer, *self._spot_xy.T
        pattern = np.array(pattern[0], np.int64), np.require(pattern[1], np.int32, ["C", "W"])
        return dose_cpu.pattern_values(packed, located, shifts, spots, pattern).T

    def doses(self, points_mm: np.ndarray, errors: Errors, weights: np.ndarray) -> np.ndarray:
        """The whole dose [S, n] of `weights` [n_spots] under `errors` [S, 4], without a matrix."""
        weights = checked_weights(weights, self.n_spots)
        shifts, points = self.shifts(errors), _checked(points_mm)
        if self.device != CPU:
            return self._tensors().doses(points, cast(Scenarios, errors), weights).cpu().numpy()
        packed = self._pack(self._order[weights[self._order] != 0])
        doses = np.empty((shifts.shape[2], len(points)), np.float32)
        idle = np.setdiff1d(range(len(self._axes)), self.spots.beam[weights != 0]).tolist()
        for start in range(0, len(points) if doses.size else 0, _BLOCK_POINTS):
            view = self._locate(points[start : start + _BLOCK_POINTS], shifts, idle)
            out = dose_cpu.doses(packed, view, shifts, weights)
            far = self._far_halo(view, idle)
            wide = 0 if far is None else far.product(torch.from_numpy(weights)).numpy()
            np.add(out, wide, out=doses[:, start : start + _BLOCK_POINTS])
        return doses

    def adjoint(self, points_mm: np.ndarray, errors: Errors, grads: np.ndarray) -> np.ndarray:
        """The transpose of `doses`: from `grads` [S, n] by dose to the gradient [n_spots]."""
        shifts, points, grads = self.shifts(errors), _checked(points_mm), np.asarray(grads)
        if grads.shape != (shifts.shape[2], len(points)) or not np.isfinite(grads).all():
            expected = shifts.shape[2], len(points)
            raise InputError(f"The gradients must be finite and of shape {expected}.")
        if self.device != CPU:
            there = cast(Scenarios, errors), upload(grads, self.device, torch.float32)
            return self._tensors().adjoint(points, *there).float().cpu().numpy()
        result, needed = np.zeros(self.n_spots), np.flatnonzero(grads.any(axis=0))
        for start in range(0, len(needed), _BLOCK_POINTS):
            some = needed[start : start + _BLOCK_POINTS]
            view, given = self._locate(points[some], shifts), grads.take(some, 1).astype(np.float32)
            result += dose_cpu.adjoint(self._packed, view, shifts, given)
            if (far := self._far_halo(view)) is not None:
                result += far.adjoint(torch.from_numpy(given.sum(axis=0))).numpy()
        return result.astype(np.float32)

    def far_halo(self, points_mm: np.ndarray) -> FarHalo | None:
        """The dose that `influence` leaves out at `points_mm` [n, 3], or None if there is none."""
        locate = self._locate if self.device == CPU else partial(self._located, ringed=False)
        return self._far_halo(locate(points_mm)) if self.far_fields else None

    def subset(self, columns: np.ndarray) -> "PencilBeamEngine":
        """An engine for the spots at the rising indices `columns`, sharing rays and tables."""
        columns = np.asarray(columns)
        valid = columns.ndim == 1 and columns.dtype.kind in "iu" and len(columns) > 0
        valid = valid and columns[0] >= 0 and columns[-1] < self.n_spots
        if not (valid and (columns[1:] > columns[:-1]).all()):
            raise InputError(f"A subset is one or more rising indices below {self.n_spots}.")
        kept = np.zeros(self.n_spots, bool)
        kept[columns] = True
        part = copy.copy(self)
        part.views = self.views
        part.far_fields = {b: field.keep(kept) for b, field in self.far_fields.items()}
        part._set_spots(self.spots.take(columns), self.spot_layer[columns])
        return part

    def dose_times_let(self) -> "PencilBeamEngine":
        """An engine whose dose is this one's times the dose-averaged LET, in Gy(RBE) keV/um."""
        if self._let:
            raise InputError("This engine's dose is multiplied by the LET already.")
        if not self.machine.has_let:
            raise InputError(
                f"The machine {self.machine.name!r} has no usable LET for every energy, "
                "which a variable RBE needs. A matRad file gives it as machine.data.LET."
            )
        other = copy.copy(self)
        other.views, other._let = self.views, True
        vars(other).pop("far_fields", None)
        options = self.machine, self.halo_reach_mm, self.model
        other.layers, layer = group_layers(self.spots, *options, let=True)
        other._set_spots(self.spots, layer)
        return other

    def fingerprint(self) -> str:
        """A hash of the model, the CT, the HU table, the beams, the spots and their curves."""
        ct = self.grid.spacing_mm, self.grid.origin_mm, self.ct_hu, self._axes
        table, spots = (self.hu_table.hu, self.hu_table.stopping_power), self.spots.to_tensors()
        curves = self.layers.sheet, self.layers.air, self.layers.source_mm, *self.layers.far
        return digest(f"pencil beam {self.model}", *ct, *table, *spots.values(), *curves)

    def prepare(self) -> None:
        self.views  # noqa: B018 (traces the rays)

    def stopping_power(self) -> np.ndarray:
        """The CT as this engine sees it: float32 stopping powers on the patient's grid."""
        return self.hu_table.convert(self.ct_hu)

    def water_depth_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """Each beam's depth in water [B, n] at `points_mm` [n, 3], without shifter or error."""
        return self._locate(points_mm)[..., DEPTH]

    def shifts(self, errors: Errors) -> np.ndarray:
        """`errors` [S, 4] as [B, 4, S]: shifts along each beam's axes, and the factor on depth."""
        errors = rigid_numbers(errors)
        small = np.linalg.norm(errors[:, :3], axis=1) <= MAX_SHIFT_MM
        small &= np.abs(errors[:, 3]) <= MAX_RANGE_ERROR
        if not small.all():
            raise InputError(
                f"The error {errors[~small][0].round(3).tolist()} is beyond the engine's limits: "
                f"a shift of {MAX_SHIFT_MM:g} mm and a relative range error of {MAX_RANGE_ERROR}."
            )
        shifts = np.empty((len(self._axes), 4, len(errors)), np.float32)
        shifts[:, :3] = self._axes @ errors[:, :3].T
        shifts[:, 3] = 1 + errors[:, 3]
        return shifts

    @cached_property
    def views(self) -> list[BeamView]:
        """Each beam's rays, traced as far around its spots as their dose can reach."""
        stopping_power, source_mm = self.stopping_power(), self.machine.source_distance_mm
        corners = matter_corners_mm(stopping_power, self.grid)
        power = stopping_power if self.device == CPU else upload(stopping_power, self.device)
        scatter = self.model > 1
        views = [BeamView(beam, self._position, source_mm, scatter) for beam in self.spots.beams]
        for b in np.unique(self.spots.beam):
            views[b].dosed_mm, window = self.windows(b, views[b], corners)
            views[b].trace(power, self.grid, corners, window)
        return views

    def windows(self, b: int, view: BeamView, corners_mm: np.ndarray) -> list[np.ndarray]:
        """Where in its isocentre plane beam `b` gives dose inside a box, as [low/high, x/y]: the
        sparse part under no error, and any dose under any error."""
        travel = view.project(corners_mm)[:, 2]
        reach = self.layers.reach_mm(travel.min(), travel.max())[self.layers.beam == b].max()
        pad = reach + MAX_SHIFT_MM / (1 + travel.min() / view.source_distance_mm)
        pad = max(pad, FAR_REACH_MM * any(far.any() for far in self.layers.far))
        spots = self._spot_xy[self.spots.beam == b]
        return [np.array([spots.min(axis=0) - by, spots.max(axis=0) + by]) for by in (reach, pad)]

    @cached_property
    def far_fields(self) -> dict[int, FarField]:
        """The far halo of each beam that has one."""
        fields = {}
        for b in np.unique(self.spots.beam).tolist():
            mine, layers = self.spots.beam == b, np.flatnonzero(self.layers.beam == b)
            curves = [self.layers.far[layer] for layer in layers]
            if any(far.any() for far in curves):
                spots = np.flatnonzero(mine), self._spot_xy[mine], self.spot_layer[mine] - layers[0]
                fields[b] = far_field(self.spots.beams[b], self.views[b], *spots, curves)
        return fields

    def _far_halo(self, view: np.ndarray | Tensor, idle: Collection[int] = ()) -> FarHalo | None:
        if not (fields := {b: field for b, field in self.far_fields.items() if b not in idle}):
            return None
        views = [torch.as_tensor(view[b], device=self.device) for b in fields]
        return FarHalo([*fields.values()], views, self.n_spots, self.machine.source_distance_mm)

    def _locate(
        self, points_mm: np.ndarray, shifts: np.ndarray | None = None, idle: Collection[int] = ()
    ) -> np.ndarray:
        """[B, n, 10], for the sparse part under `shifts`; without them, and for the `idle` beams,
        for the depth alone."""
        moved = -np.inf if shifts is None else np.linalg.norm(shifts[:, :3], axis=1).max(initial=0)
        points = _checked(points_mm)
        located = np.empty((len(self.views), len(points), LOCATED), np.float32)
        for b, view in enumerate(self.views):
            view.locate(points, located[b], -np.inf if b in idle else float(moved))
        return located

    def _located(self, points_mm: np.ndarray, ringed: bool = True) -> Tensor:
        """The same on a device, under any shifts."""
        points = upload(_checked(points_mm), self.device, torch.float32)
        return torch.stack([view.located(points, ringed) for view in self.views])


def checked_weights(weights: np.ndarray, n_spots: int) -> np.ndarray:
    """The `weights` [n_spots] in float32."""
    weights = np.asarray(weights).astype(np.float32)
    if weights.shape != (n_spots,) or not np.isfinite(weights).all():
        raise InputError(f"The weights must be {n_spots} finite numbers.")
    return weights


def check_pattern(indptr: np.ndarray, indices: np.ndarray, n_points: int, n_spots: int) -> None:
    """Refuse a CSR pattern that would take the kernels outside their arrays."""
    fits = indptr.shape == (n_points + 1,) and (np.diff(indptr) >= 0).all()
    if not (fits and indptr[0] == 0 and indices.shape == (indptr[-1],)):
        raise InputError("The pattern's indptr does not fit the points and the indices.")
    if len(indices) and not 0 <= indices.min() <= indices.max() < n_spots:
        raise InputError(f"The pattern names a spot outside the {n_spots} there are.")


def _checked(points_mm: np.ndarray) -> np.ndarray:
    points = np.require(points_mm, np.float64, ["C", "W"])
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise InputError(f"Points must be finite and of shape [n, 3]; got {points.shape}.")
    return points
