"""The gradient in A of exp, cos, sin and phi_k, as an integral over the time r in (0, 1).

    exp:    H = t integral of exp((1 - r) t A^T) conj(g) (exp(r t A) b)^T dr
    phi_k:  the same, with r^k phi_k(r t A) b on the right
    cos:    -sin cos - cos sin in place of the two exponentials;    sin:  cos cos - sin sin

One run on each side gives all nodes of a panel's Lobatto rule. docs/estimates.md derives its error.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from .._failure import Cause, Failure
from .._functions.derivatives import TimeIntegral
from .._types import Host
from .probe import Probe
from .runs import Side, Vectors
from .sums import OuterProducts

# Fewer could not tell their own error.
_FEWEST_NODES = 8
# The best crowding for the heat equation is below pi / 2 by this over the root of the damping.
_CROWDING_GAP = 7.5
# A damped panel gives up this share of its length to an end's boundary layer.
_LAYER = 1 / 48
# A panel is cut into at most so many, since each keeps its ends' vectors.
_MOST_PIECES = 8
# Deeper panels would be shorter than single precision resolves.
_MOST_DEPTH = 24
# For a norm that a few random vectors tell.
_SKETCH_MARGIN = 10.0
# For an error that is measured only at a panel's end.
_END_MARGIN = 2.0


class Rule(NamedTuple):
    """Lobatto's on (0, 1). Its nodes are symmetric."""

    nodes: Host
    weights: Host
    #: From values to their last two coefficients in orthonormal polynomials.
    tail: Host


@functools.lru_cache(256)
def lobatto(count: int, crowding: float) -> Rule:
    """In the variable x of r = (1 + sin(crowding x) / sin(crowding)) / 2."""
    x = np.concatenate(([-1.0], scipy.special.roots_jacobi(count - 2, 1, 1)[0], [1.0]))
    values = legendre.legvander(x, count - 1)
    weights = 1 / (count * (count - 1) * values[:, -1] ** 2)
    tail = np.linalg.inv(values * np.sqrt(2 * np.arange(count) + 1))[-2:]
    if not crowding:
        return Rule((1 + x) / 2, weights, tail)
    nodes = np.sin(crowding * (1 + x) / 2) * np.cos(crowding * (1 - x) / 2) / math.sin(crowding)
    return Rule(nodes, crowding * np.cos(crowding * x) / math.sin(crowding) * weights, tail)


def _crowding(damping: float, oscillation: float) -> float:
    """Boundary layers want nodes at the ends, and waves want them in the middle."""
    if damping <= oscillation:
        return 0.0
    return max(math.pi / 2 - _CROWDING_GAP / math.sqrt(damping), 0) * (
        1 - (oscillation / damping) ** 2
    )


class _End(NamedTuple):
    """One side at an end of a panel: how far it has come, and its vector there."""

    time: float
    state: Vectors


class _Panel(NamedTuple):
    length: float
    #: Where each side starts; and, if an earlier run has told that, what it should arrive at.
    left: _End
    right: _End
    arrivals: tuple[Vectors, Vectors] | None = None
    #: The error that its rule may have.
    allowed: float = 0.0
    #: The factor by which A has proved harder than the probe showed.
    hardness: float = 1.0
    depth: int = 0


def add_time_integral(
    H: OuterProducts,
    probe: Probe,
    term: TimeIntegral,
    t: complex,
    g: Vectors,
    b: Vectors,
    most_nodes: int,
) -> Vectors | None:
    """Returns f(t A^T) conj(g), if the runs have given it."""
    integral = _Integral(H, probe, term, t, (g, b), most_nodes)
    y = integral.add()
    return y if term.right.is_multiplicative and y.norms.min() >= integral.least else None


class _Integral:
    def __init__(
        self,
        H: OuterProducts,
        probe: Probe,
        term: TimeIntegral,
        t: complex,
        starts: tuple[Vectors, Vectors],
        most_nodes: int,
    ) -> None:
        self._H = H
        self._runs = H.runs
        self._probe = probe
        self._factor = term.weight
        self._t = t
        self._sides = {"g": (term.left, starts[0]), "b": (term.right, starts[1])}
        self._most_nodes = most_nodes
        self._extents = probe.extents(t)
        self._order = term.order
        #: Both sides are the exponential, so the integrand's derivative has a known integral.
        self._has_identity = term.right.is_multiplicative
        #: Where the left side has decayed below this norm, it adds next to nothing.
        self.least = 0.0
        if term.right.ode.is_wave:  # the exponents are +-i t A
            self._extents = self._extents[::-1]

    def add(self) -> Vectors:
        """Returns the left side at the end of its way."""
        left, right = (_End(0.0, start) for _, start in self._sides.values())
        y, waiting = self._try(_Panel(1.0, left, right))
        while waiting:
            waiting += self._try(waiting.pop())[1]
        return y

    def _try(self, panel: _Panel) -> tuple[Vectors, list[_Panel]]:
        """Add the panel, or else return its pieces. The first is the left side's last vector."""
        runs = self._runs
        H = self._H
        length = panel.length
        damping, oscillation = (panel.hardness * length * extent for extent in self._extents)
        wanted = self._nodes_for(damping, oscillation)
        rule = lobatto(min(wanted, self._most_nodes), crowding := _crowding(damping, oscillation))
        powers = (panel.right.time + length * rule.nodes) ** self._order
        weights = length * rule.weights * powers
        right = self._values(runs.right, panel.right, length * rule.nodes, 0.0)
        if not panel.depth:  # the integrand lasts at least about 1 / |t A| at the end r = 1
            last = panel.left.state.norms[0] * right.norms[-1] / (1 + damping + oscillation)
            self.least = float(np.nan_to_num(last / (weights @ right.norms), posinf=0).min())
        left = self._values(runs.left, panel.left, length * rule.nodes[::-1], self.least)
        if panel.arrivals:
            left = self._compared(left, left[:1], panel.arrivals[0])
            right = self._compared(right, right[-1:], panel.arrivals[1])
        run_error, sensitivity = H.bounds(weights, left, right)
        allowed = max(panel.allowed, H.allowed(run_error, sensitivity))
        tails = runs.mixed(rule.tail, left.array), runs.mixed(rule.tail * powers, right.array)
        # What polynomials leave of one factor, times the other.
        rough_left, rough_right = (
            float(np.hypot.reduce(tail.norms) @ (own @ H.reach(other)))
            for tail, own, other in zip(
                tails, (weights, length * rule.weights), (right, left), strict=True
            )
        )
        if (error := rough_left + rough_right) > allowed and self._has_identity:
            share = max(H.share(v) for v in (left, right, *tails))
            error = float(np.fmin(error, share * self._by_identity(length, rule, left, right)))
        if error <= allowed:
            H.add(self._factor, weights, left, right, error)
            return self._kept(left, 0), []
        if panel.depth == _MOST_DEPTH or not error < math.inf:
            raise Failure(Cause.INTEGRAL_OVER_TIME)
        cuts = []
        if rough_right > allowed / 2 and not panel.right.time:
            cuts.append(_LAYER)
        if rough_left > allowed / 2 and not panel.left.time:
            cuts.append(1 - _LAYER)
        if not (crowding > 1 and cuts):
            pieces = min(max(math.ceil(wanted / self._most_nodes), 2), _MOST_PIECES)
            cuts = [i / pieces for i in range(1, pieces)]
        hardness = panel.hardness * (2 if wanted < self._most_nodes else 1)
        panel = panel._replace(allowed=allowed, hardness=hardness)
        return self._kept(left, 0), self._pieces(panel, rule.nodes, cuts, left, right)

    def _nodes_for(self, damping: float, oscillation: float) -> int:
        """A guess, from the decay of Bessel's functions and a fit to the heat equation."""
        digits = -math.log(self._runs.aim)
        if damping > max(oscillation, digits):  # under diffusion, the fastest waves die first
            oscillation *= math.sqrt(digits / damping)
        # Without the identity, the error estimate needs polynomials that hold each factor.
        digits *= 1 if self._has_identity else 2
        for_oscillation = oscillation / 2 + 0.6 * digits ** (2 / 3) * oscillation ** (1 / 3)
        for_damping = 0.65 * digits**0.7 * max(damping, 1) ** 0.3
        count = math.hypot(for_oscillation, for_damping) + self._order + 1
        return max(math.ceil(min(count, 1e6)), _FEWEST_NODES)

    def _values(self, side: Side, start: _End, times: Host, least: float) -> Vectors:
        """The exponential goes on from the panel's start; the others begin anew."""
        f, origin = self._sides[side.name]
        if f.is_multiplicative:
            return self._runs.run(side, f, self._t * times, start.state, least)
        return self._runs.run(side, f, self._t * (start.time + times), origin, least)

    def _compared(self, values: Vectors, last: Vectors, known: Vectors) -> Vectors:
        """What has become of the start's error shows at the end, against the earlier run."""
        runs = self._runs
        cast = self._runs.space(last.array, known.array).backend.cast
        apart = runs.measured(cast(last.array) - cast(known.array)).norms
        share = np.nan_to_num(apart / np.maximum(known.norms, known.errors / runs.aim))
        return values.with_errors(np.maximum(values.errors, _END_MARGIN * share * values.norms))

    def _by_identity(self, length: float, rule: Rule, left: Vectors, right: Vectors) -> float:
        """The rule's error for the integrand's derivative, whose integral is known.

        What a rule of n nodes misses changes at a rate of at least n / length.
        """
        probe = self._probe
        t = self._t
        u, v = (probe.sketch(probe.vectors, each.array) for each in (left, right))
        du = -t * probe.sketch(probe.images, left.array)
        dv = t * probe.sketch(probe.transposed_images, right.array)
        weights = length * rule.weights[:, None, None]
        ends = np.zeros((len(u), 1, 1))
        ends[0] = -1
        ends[-1] = 1
        defect = np.einsum("jcp,jcq", weights * du - ends * u, v)
        defect = defect + np.einsum("jcp,jcq", weights * u, dv)
        norm = np.hypot.reduce(np.abs(defect).ravel()) / (len(defect) * probe.variance)
        return float(_SKETCH_MARGIN * norm * length / len(rule.nodes))

    def _pieces(
        self, panel: _Panel, nodes: Host, cuts: list[float], left: Vectors, right: Vectors
    ) -> list[_Panel]:
        """They meet at the nodes nearest to the cuts, where both sides are known."""
        inner = {1 + int(np.abs(nodes[1:-1] - cut).argmin()) for cut in cuts}
        places = [0, *sorted(inner), len(nodes) - 1]
        length = panel.length
        lefts = [
            _End(panel.left.time + length * nodes[-1 - j], self._kept(left, j)) for j in places
        ]
        rights = [_End(panel.right.time + length * nodes[j], self._kept(right, j)) for j in places]
        return [
            _Panel(
                length * (nodes[places[i + 1]] - nodes[places[i]]),
                lefts[i + 1],
                rights[i],
                (lefts[i].state, rights[i + 1].state),
                panel.allowed / (len(places) - 1),
                panel.hardness,
                panel.depth + 1,
            )
            for i in range(len(places) - 1)
        ]

    def _kept(self, values: Vectors, j: int) -> Vectors:
        return self._runs.times(1.0, values[j : j + 1])
