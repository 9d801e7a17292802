"""All terms of a problem as one module: spot weights in, each term's doses out."""

import copy
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchplan.anatomy.dvh import Metric
from torchplan.anatomy.sampling import union
from torchplan.kernels.matrix import InfluenceMatrix
from torchplan.kernels.uploads import upload
from torchplan.model.base import EXPANDED, Source
from torchplan.model.rows import Rows
from torchplan.terms.layout import Layout, Placement, is_mean, is_voxelwise
from torchplan.terms.metric_term import MetricTerm, QuantileTerm
from torchplan.terms.metrics.cumulative import measured
from torchplan.terms.reader import Coefs, Reader, with_diagonal
from torchplan.terms.refresh import USUAL_SAMPLES, Sampler
from torchplan.terms.risk import Percentile, RiskMeasure, WorstCase
from torchplan.terms.spec import Spread
from torchplan.terms.term import Average, Quadratic, Term

_SPREAD_DEGREES = {"order1": 1, "order2": 2, "sampled": 1}


class TermSet(nn.Module):
    """`terms[i]` measures doses from `risks[risk_of[i]]`, which reads some of the `rows`.

    Terms with the same risk measure share it, so a voxel's percentile is sampled once. `names`
    describe the terms.
    """

    def __init__(self, layout: Layout, rows: Mapping[Source, Rows], spread: Spread) -> None:
        super().__init__()
        self.rows = {source: copy.copy(own) for source, own in rows.items()}
        self.spread, self.dose_scale_gy = spread, layout.dose_scale_gy
        self.placements, self.names = layout.placements, term_names(layout)
        self.variance: InfluenceMatrix | None = None
        if spread == "diagonal" and EXPANDED in rows:
            self.variance = rows[EXPANDED].matrices[0].squared(range(1, rows[EXPANDED].size))

        terms = [make_term(placement, layout) for placement in layout.placements]
        groups: dict[Hashable, list[int]] = {}
        for index, (placement, term) in enumerate(zip(layout.placements, terms, strict=True)):
            at, source = term.spec.at, placement.source
            alone = index if term.is_metric and at.kind == "percentile" else None
            side = at, term.sign * (at.kind == "worst-case"), alone
            groups.setdefault((source, source.kind != "nominal" and side), []).append(index)
        self.risks: list[RiskMeasure] = []
        self._reads: list[Hashable] = []  # equal for risk measures that are sampled together
        self.terms, self.risk_of = terms, [0] * len(terms)
        for members in groups.values():
            source = layout.placements[members[0]].source
            own = [_find(rows[source].keys, layout.placements[index].keys) for index in members]
            shared = union(own)
            for index, wanted in zip(members, own, strict=True):
                terms[index].places = torch.from_numpy(_find(shared, wanted))
                self.risk_of[index] = len(self.risks)
            self.risks.append(self._risk(source, terms[members[0]], torch.from_numpy(shared)))
            volume_cc = terms[members[0]].is_metric and layout.placements[members[0]].volume_cc
            self._reads.append((source, shared.tobytes(), volume_cc))
        self._risks, self._terms = nn.ModuleList(self.risks), nn.ModuleList(terms)

    def _risk(self, source: Source, term: Term, rows: Tensor) -> RiskMeasure:
        at, size = term.spec.at, self.rows[source].size
        if at.kind == "worst-case":
            return WorstCase(source, rows, size, term.sign, self.dose_scale_gy)
        if source.kind == "nominal" or at.kind == "expected":
            return RiskMeasure(source, rows)
        size *= self.spread == "sampled"
        plain = self.spread == "diagonal"
        n_coefs = 2 if plain else self.rows[source].model.size(_SPREAD_DEGREES.get(self.spread))
        return Percentile(source, rows, at.percent, n_coefs, size, self.dose_scale_gy, plain)

    def live_coefs(self, source: Source) -> int:
        """How many coefficients of a source each iteration reads one by one."""
        if source.kind != "expanded":
            return self.rows[source].size
        spreads = (
            r.n_coefs for r in self.risks if isinstance(r, Percentile) and r.source == source
        )
        return next(spreads, 1) if self.variance is None else 1

    def coefs(self, weights: Tensor) -> Coefs:
        """The coefficients that are read, [..., rows, k] by source, at `weights` [..., n_spots]."""
        return {
            source: rows.coefs(
                weights, None if self.spread == "sampled" else self.live_coefs(source)
            )
            for source, rows in self.rows.items()
        }

    def forward(self, weights: Tensor) -> list[Tensor]:
        """Each term's doses [..., n] for `weights` [..., n_spots]."""
        coefs = with_diagonal(self.coefs(weights), self.variance, weights)
        return self.split([r(coefs[r.source].index_select(-2, r.rows)) for r in self.risks])

    def split(self, values: Sequence[Tensor]) -> list[Tensor]:
        """From each risk measure's doses to each term's."""
        pairs = zip(self.risk_of, self.terms, strict=True)
        return [values[risk].index_select(-1, term.places) for risk, term in pairs]

    @property
    def doses(self) -> list[Tensor]:
        """Each term's doses at the last refresh."""
        return self.split([risk.value for risk in self.risks])

    @property
    def values(self) -> Tensor:
        """The doses [N] of all risk measures at the last refresh, one after another."""
        return torch.cat([risk.value for risk in self.risks])

    @property
    def starts(self) -> list[int]:
        """Where each risk measure starts among those."""
        return [0, *accumulate(len(risk.rows) for risk in self.risks[:-1])]

    @property
    def places(self) -> list[Tensor]:
        """Where each term's doses lie among them."""
        starts = self.starts
        return [term.places + starts[i] for term, i in zip(self.terms, self.risk_of, strict=True)]

    def reader(self) -> Reader:
        """What gives those doses at other coefficients, until the next refresh."""
        values = self.values
        slots = torch.arange(len(values), device=values.device)
        return Reader(self.risks, slots, values, self.variance)

    def deltas(self) -> dict[str, Tensor]:
        """The delta-factors of each structure and percentile."""
        return {
            f"{term.spec.structure} at {term.spec.at}": risk.delta[term.places]
            for term, index in zip(self.terms, self.risk_of, strict=True)
            if isinstance(risk := self.risks[index], Percentile)
        }

    @torch.no_grad()
    def refresh(
        self,
        weights: Tensor,
        basis: Tensor | None,
        damping: float = 1.0,
        fine: bool = False,
        near: Sequence[Tensor] | None = None,
        thorough: bool = True,
    ) -> Coefs:
        """Fit every risk measure and term at `weights` [..., n_spots]; return the coefficients.

        Without a `basis` [S, K] the percentiles stay as they are. For one weight vector, `fine`
        also fits gradients, and `near` has each risk measure's places that need the full sample.
        A `thorough` refresh uses all of the basis.
        """
        full = {source: rows.coefs(weights) for source, rows in self.rows.items()}
        coefs = with_diagonal(full, self.variance, weights)
        owners: dict[int, Any] = dict(zip(self.risk_of, self.terms, strict=True))
        alike: dict[Hashable, dict[int, Any]] = {}  # percentiles of one dose share their samples
        for index, risk in enumerate(self.risks):
            is_sampled = isinstance(risk, Percentile) and basis is not None
            alike.setdefault(self._reads[index] if is_sampled else index, {})[index] = risk
        for risks in alike.values():
            (first, risk), *_ = risks.items()
            own = coefs[risk.source].index_select(-2, risk.rows)
            if not isinstance(risk, Percentile) or basis is None:
                risk.refresh(own.reshape(-1, *own.shape[-2:]).mean(0) if own.ndim > 2 else own)
                continue
            sampler = Sampler(basis, damping, fine and self.spread == "sampled", fine, thorough)
            whole = own if self.variance is None else full[risk.source][..., risk.rows, :]
            if owners[first].is_metric:
                sampler.fit_metrics({owners[i]: risks[i] for i in risks}, own, whole)
            else:
                sampler.fit_voxels({risks[i]: near[i] if near else None for i in risks}, own, whole)
        for term, doses in zip(self.terms, self.doses, strict=True):
            if weights.ndim == 1 and term.spec.at.kind != "percentile":
                term.refresh(doses, damping)
        return full

    def compare_with_all_voxels(self, weights: Tensor, basis: Tensor) -> None:
        """Let each metric on a sample note what that misses of the exact dose. Refresh after."""
        found: dict[Hashable, Tensor] = {}  # terms share their structures
        for index, placement in enumerate(self.placements):
            if (whole := placement.whole) is not None:
                source, model = placement.source, self.rows[placement.source].model
                # Second order is enough for a difference between two samples of one structure.
                degree = 2 if source.kind == "expanded" and not model.courses else None
                if (key := (source, whole.tobytes())) not in found:
                    found[key] = model.coefs(whole, weights.cpu().numpy(), degree)
                coefs = found[key]
                own = upload(np.searchsorted(whole, placement.keys), coefs.device)
                term, risk = cast(MetricTerm, self.terms[index]), self.risks[self.risk_of[index]]
                term.compare(coefs, own, risk, basis[: 2 * USUAL_SAMPLES, : coefs.shape[1]])

    def voxels(self, index: int) -> np.ndarray:
        """The keys of a term's rows."""
        risk = self.risks[self.risk_of[index]]
        return self.rows[risk.source].keys[risk.rows[self.terms[index].places].cpu().numpy()]

    def extend(self, index: int, voxels: np.ndarray) -> None:
        """Let a voxel-wise term read more voxels, building what rows it lacks. Refresh after."""
        term, risk = self.terms[index], self.risks[self.risk_of[index]]
        rows = self.rows[risk.source]
        if len(new := np.setdiff1d(voxels, rows.keys)):
            known = len(rows.matrices[0].blocks)
            rows.append(new)
            if self.variance and risk.source == EXPANDED:
                added = InfluenceMatrix(rows.matrices[0].blocks[known:], self.variance.n_spots)
                self.variance += added.squared(range(1, rows.size))
        wanted, self._reads[self.risk_of[index]] = _find(rows.keys, voxels), self.risk_of[index]
        risk.extend(torch.from_numpy(np.setdiff1d(wanted, risk.rows.cpu().numpy())))
        places = torch.from_numpy(_find(risk.rows.cpu().numpy(), wanted))
        term.places = torch.cat([term.places, places.to(term.places)])


def term_names(layout: Layout) -> list[str]:
    """Each term's description, numbered where two are alike."""
    names, seen = [], Counter[str]()
    for name in (str(placement.spec) for placement in layout.placements):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _find(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(known)
    return order[np.searchsorted(known, wanted, sorter=order)]


def make_term(placement: Placement, layout: Layout) -> Term:
    """The term, whose places are yet to be set."""
    spec, fractions = placement.spec, torch.from_numpy(placement.fractions).float()
    level = (spec.limit if spec.dose_gy is None else spec.dose_gy) or 0.0
    places, metric = torch.arange(len(fractions)), spec.metric or Metric("mean")
    sizes = placement.volume_cc / len(places), layout.dose_scale_gy
    if spec.type == "mu":
        return Term(spec, places, level / layout.weight_per_gy, layout.weight_per_gy)
    if is_voxelwise(spec, spec.is_constraint):
        return Term(spec, places, level)
    if spec.type in ("underdose", "overdose"):
        return Quadratic(spec, places, level, fractions)
    if is_mean(spec) and (placement.averaged or spec.at.kind != "percentile"):
        return Average(spec, places, level, fractions)
    if isinstance(measured(metric), Metric) and measured(metric).kind != "mean":
        return QuantileTerm(spec, places, metric, *sizes)
    if spec.is_constraint:
        metric, level = metric.as_dose(level)
    return MetricTerm(spec, places, metric, level, *sizes)
