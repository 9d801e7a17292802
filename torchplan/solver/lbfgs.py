"""L-BFGS within bounds.

Equation numbers are those of Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound
constrained optimization", SIAM J. Sci. Comput. 16 (1995). Their search for the Cauchy point takes
one bound at a time. Here a second pass holds all the variables that crossed a bound in the first.
Their updates start from theta I, and these from theta I + C'C, where the caller knows a part C'C
of the Hessian.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchplan.kernels import tall
from torchplan.solver import constants as c

_Point = namedtuple("_Point", "x loss gradient")  # in the scaled variables
_ROUNDING = torch.finfo(torch.float32).eps  # of a loss


class Memory(NamedTuple):
    """The last gradient changes and steps, `pairs` [2, m, n]. `stamps` [m] order them in time, and
    are zero for empty slots."""

    pairs: Tensor
    stamps: Tensor

    @classmethod
    def blank(cls, x: Tensor) -> "Memory":
        return cls(x.new_zeros(2, c.HISTORY, len(x)), x.new_zeros(c.HISTORY, dtype=torch.int64))

    def forget(self) -> None:
        """Drop the curvature, for a function unlike the last one."""
        self.pairs.zero_(), self.stamps.zero_()


@torch.no_grad()
def minimise(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    x: Tensor,
    memory: Memory,
    iterations: int,
    lower: Tensor | float = 0.0,
    upper: Tensor | float = torch.inf,
    scale: Tensor | float = 1.0,
    factor: Tensor | None = None,
) -> int:
    """Move `x` [n] and its `memory` in place, on their device. Returns the iterations made.

    The host waits for the device once for each call of the function.

    Args:
        function: From x to the loss and its gradient [n].
        lower, upper: The bounds, as numbers or [n].
        scale: Each variable's inverse root curvature, up to a factor.
        factor: A C [r, n] whose C'C is roughly the stiffest part of the Hessian.
    """
    given = (torch.as_tensor(own, dtype=x.dtype, device=x.device) for own in (scale, lower, upper))
    scale, lower, upper = (own.expand_as(x) for own in given)
    pairs, stamps = memory
    x.clamp_(lower, upper)
    # Only the variables that can move, or that did in a stored step, take part.
    index = ((upper > lower) | (pairs[1].square().sum(0) > 0)).nonzero()[:, 0]
    scale, lower, upper = (own.index_select(0, index) for own in (scale, lower, upper))
    factor = (pairs[0, :0] if factor is None else factor).index_select(1, index)
    if len(factor):  # scale the variables so that the curvature is about one
        size = (factor.square().sum(0).sqrt() * scale).max()
        scale = scale / size.where(size > 0, 1)
    low, high, units = lower / scale, upper / scale, torch.stack([scale, 1 / scale])[:, None]

    def place(scaled: Tensor) -> Tensor:
        inner = torch.where(scaled >= high, upper, scaled * scale)
        return x.index_copy_(0, index, torch.where(scaled <= low, lower, inner))

    def evaluate(scaled: Tensor) -> _Point:
        loss, gradient = function(place(scaled))
        return _Point(scaled, loss.double(), gradient.index_select(0, index) * scale)

    model = _Model(pairs.index_select(2, index) * units, stamps, factor.mul_(scale.to(factor)))
    here, made = evaluate((x[index] / scale).clamp(low, high)), 0
    while made < iterations:
        made += 1
        if found := _search(evaluate, here, model.step(here, low, high), low, high):
            here, pair = found
            model.add(*pair)
        elif any(model.ages) or len(factor):
            model = _Model(model.pairs.zero_(), stamps.zero_(), factor := factor[:0])
        else:
            break
    place(here.x)
    pairs.zero_().index_copy_(2, index, model.pairs / units)
    return made


class _Model:
    """The compact form of the Hessian, (3.2) to (3.4), from V [n, r + 2m]: the factor C', Y and S.

    C enters like columns of Y that are older than every step, with ones in D. The step on the free
    variables F is that of section 5.1: p + V M^-1 V' p, where p = -gradient / theta and
    M = [[-theta D, L'], [L, S'S]] - V_F' V_F. `_inner` is -M without theta D, kept up to date.
    """

    def __init__(self, pairs: Tensor, stamps: Tensor, factor: Tensor) -> None:
        self._stamps, self.ages, (_, m, n) = stamps, stamps.tolist(), pairs.shape
        r = len(factor) + -(len(factor) + 2 * m) % tall.LANES  # the columns that fill up are zero
        self._y, self._s, changes, steps = r, r + m, slice(r, r + m), slice(r + m, None)
        self._vectors, self._free = factor.new_empty(n, r + 2 * m), factor.new_ones(n)
        self._vectors[:, : len(factor)] = factor.T
        self._vectors[:, len(factor) : r].zero_()
        self.pairs = self._vectors[:, r:].T.unflatten(0, (2, m)).copy_(pairs)
        self._inner = inner = factor.new_zeros(r + 2 * m, r + 2 * m)
        tall.add_gram(self._vectors, self._free, inner)
        self._d, is_empty = factor.new_ones(r + m), (stamps == 0).to(factor)
        self._d[r:] = inner[changes, steps].diagonal() + is_empty
        inner[:r, steps].zero_()
        inner[changes, steps] *= stamps[:, None] >= stamps
        inner[steps, steps] = torch.diag(-is_empty)
        self._theta: Tensor | None = None

    def add(self, y: Tensor, s: Tensor, yy: float, sy: float, ss: float) -> None:
        """Replace the oldest pair, if the new one shows positive curvature: compare (3.9)."""
        if not sy > 1e-8 * (yy * ss) ** 0.5:
            return
        slot = self.ages.index(min(self.ages))
        self.ages[slot], at = max(self.ages) + 1, self._y + slot
        self._stamps[slot].fill_(self.ages[slot])  # an assignment would wait for the device
        self._d[at].fill_(sy / ss)
        y, s = (own.to(self._d) * ss**-0.5 for own in (y, s))
        self._vectors[:, at], self._vectors[:, self._s + slot] = y, s
        self._inner[self._s + slot] = self._inner[:, self._s + slot] = 0  # the step lies within F
        self._inner[at] = self._inner[:, at] = tall.row_sum(self._vectors, y * self._free)

    def _next_theta(self, known: Tensor) -> Tensor:
        """One step to the theta at which the first guess has y' B^-1 y = s'y on F, for the newest
        pair. `known` [m] is how much of each y'y the factor accounted for at the last theta."""
        slot = self.ages.index(max(self.ages))
        at = self._y + slot
        theta = (self._inner[at, at] - known[slot]) / self._d[at]
        return torch.where(theta > 0, theta, self._d[at])

    def step(self, here: _Point, low: Tensor, high: Tensor) -> Tensor:
        """A feasible descent step [n], or zero at a stationary point.

        Its first pass finds the variables that cross a bound, and theta. The second holds them.
        """
        room, vectors = (low - here.x, high - here.x), self._vectors
        descent, down, up = (own.to(self._d) for own in (-here.gradient, *room))
        free = descent.maximum(-down).minimum(up.maximum(-descent)).sign_()
        tall.add_gram(vectors, free - self._free, self._inner)
        self._free, descent = free, descent * free
        right, theta = tall.row_sum(vectors, descent), self._theta
        if not any(self.ages):  # a step of one percent
            length = torch.where(here.x.any(), 0.01 * here.x.norm().to(descent), 1.0)
            theta = descent.norm().clamp(min=1e-30) / length
        elif theta is None:
            theta = self._next_theta(right.new_zeros(len(self.ages)))
            theta = self._next_theta(tall.solve(self._inner, theta * self._d, right, self._y)[1])

        factors, known = tall.solve(self._inner, theta * self._d, right, self._y)
        wanted = (descent - tall.row_products(vectors, factors, free)) / theta
        first, plain = wanted.clamp(down, up), (descent / theta).nan_to_num().clamp(down, up)
        if any(self.ages):
            theta = self._theta = self._next_theta(known)

        stopped, inner = (first - wanted).sign_().abs_(), self._inner.clone()
        tall.add_gram(vectors, -stopped, inner)
        right += tall.row_sum(vectors, stopped * (theta * first - descent))
        factors, _ = tall.solve(inner, theta * self._d, right, self._y)
        second = (descent - tall.row_products(vectors, factors, free - stopped)) / theta
        second = second.lerp(first, stopped).clamp(down, up)
        best = torch.where(first @ descent > 0, first, plain)
        best = torch.where(second @ descent > 0, second, best)
        # A step to a bound must reach it, though the model may have a lower precision.
        return (best.to(low) * (1 + 4 * torch.finfo(best.dtype).eps)).clamp(*room)


def _search(
    evaluate: Callable[[Tensor], _Point], here: _Point, step: Tensor, low: Tensor, high: Tensor
) -> tuple[_Point, tuple[Any, ...]] | None:
    """A lower point along the projected step, if there is one, and the arguments of `_Model.add`.

    It backs off by quadratic interpolation until Armijo's condition holds, and reaches further
    while the slope does not ease.
    """
    length, best, lowest = 1.0, None, 0.0
    for _ in range(c.MOST_TRIALS):
        point = evaluate(torch.add(here.x, step, alpha=length).clamp(low, high))
        y, s, g = point.gradient - here.gradient, point.x - here.x, here.gradient
        numbers = torch.stack([here.loss, point.loss, g @ step, g @ s, y @ y, s @ y, s @ s])
        loss, value, slope, descent, yy, sy, ss = numbers.tolist()
        if not slope < 0:
            break
        is_short, noise = length >= 1 and sy <= -0.05 * descent, _ROUNDING * abs(loss)
        if value < (lowest if best else loss + c.ARMIJO * length * slope):
            best, lowest = (point, (y, s, yy, sy, ss)), value
            if not is_short:
                break
            length *= 4
        elif is_short and max(value - loss, -slope * length) < noise:  # too short to tell
            length *= 4
        elif best or -slope * length < 1e-3 * _ROUNDING * noise:
            break
        else:
            curvature = value - loss - slope * length
            ratio = -slope * length / (2 * curvature) if curvature > 0 else 0.0
            length *= min(max(ratio, 0.05), 0.5)
    return best
