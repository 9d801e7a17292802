"""The distance of a plan's dose from a reference dose, as one more quadratic term."""

from torch import Tensor

from torchplan.terms.spec import TermSpec
from torchplan.terms.term import Quadratic


class Mimic(Quadratic):
    """The sum of `fractions` [n] times the squared difference from the `reference` [n] in Gy.

    `counts` [n] say for how many voxels each stands in a sample of them.
    """

    reference: Tensor

    def __init__(
        self, spec: TermSpec, places: Tensor, reference: Tensor, fractions: Tensor, counts: Tensor
    ) -> None:
        super().__init__(spec, places, 0.0, fractions)
        self.register_buffer("reference", reference, persistent=False)
        self._counts = counts

    def beyond(self, doses: Tensor) -> Tensor:
        return (doses - self.reference).abs()

    def forward(self, doses: Tensor) -> Tensor:
        return (doses - self.reference).square() @ self.fractions

    def slack(self, doses: Tensor, room: Tensor) -> Tensor:
        return super().slack(doses, room).masked_fill(self.fractions == 0, float("inf"))

    def subsampled(self) -> "Mimic":
        if self._counts.all():
            return self
        fractions = self.fractions * self._counts.to(self.fractions)
        return Mimic(self.spec, self.places, self.reference, fractions, self._counts)
