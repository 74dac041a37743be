"""A function of a small non-Hermitian matrix, from values alone.

Well-conditioned eigenvectors give it at once. Otherwise it is a Faber series on the matrix's
numerical range, where the function is analytic that far; or it comes from a `SplitSchur`, if that
is more accurate.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from ... import _small
from ..._failure import Cause, Failure
from ..._operators.enclosure import Enclosure
from ..._operators.gershgorin import AXES
from ..._types import Host
from ..callables.hermitian_only import is_nearly_real, near_the_real_line
from ..callables.on_matrices import OnMatrices
from ..exponential.faber import Ellipse
from . import sampling
from .expansion import COARSE, Series, expand, holds_at
from .parlett import Evaluation, SplitSchur
from .sampling import FINE, Values

# Eigenvectors up to this condition number leave more digits than a series could add.
_WELL_CONDITIONED = 1e4
# From this one on, they leave fewer than a split Schur form does.
_NEARLY_DEFECTIVE = 1e7
# A series resolves f to this; and takes at most so many products of matrices.
_SERIES_RTOL = 1e-11
_MOST_DEGREE = 2048
# The steps of the test of the Cauchy-Riemann equations, beside the largest point.
_STEP = 1e-7
# The two derivatives must differ by this share, and by so many roundings.
_PLAINLY = 0.1
_ROUNDINGS = 1e4
# f(conj z) is taken for conj f(z) up to this relative difference.
_CONJUGATE = 1e-12
# The search for narrow features goes this share of their span beyond the known points.
_BEYOND = 0.2
# It keeps so many, if they are rougher than rounding makes a smooth function.
_FEATURES = 16
_SMOOTH = 1e-13
_EPS = 2.0**-52


class ByValues(OnMatrices):
    affordable_points = sampling.POLE_POINTS

    def __init__(self, f: Any, scales: Host, turn: complex | None) -> None:
        """`turn` A is Hermitian."""
        super().__init__(scales)
        self._turn = turn
        #: Those of a Hermitian A that take no complex points, which a sketch's Ritz values may be.
        self._real_only: set[int] = set()
        self._may_be_rough = f.may_be_rough
        self._outputs = list((f if turn else f.on_complex_points()).each_output(scales))

    def __call__(self, X: Host) -> Iterator[Host]:
        # The transpose of a chain is block upper triangular, which LAPACK keeps.
        eigenvalues, V = _small.eigenpairs(X.T)
        try:
            W = np.linalg.inv(V)
            condition = float(np.fmin(np.linalg.norm(W, np.inf), np.inf))
        except np.linalg.LinAlgError:
            W = np.full(V.shape, np.nan)
            condition = np.inf
        ellipses = cache(partial(_ellipses, X))
        split = cache(partial(SplitSchur, X))
        for i, values in enumerate(self._outputs):
            at, is_on_line = self._at(i, eigenvalues)
            if not np.isfinite(at).all():
                point = self.scales[i] * eigenvalues[np.isfinite(at).argmin()]
                raise Failure(Cause.NOT_FINITE, point=point)
            found = None
            if condition > _WELL_CONDITIONED and not is_on_line:
                rival = condition * np.abs(at).max()
                found = _by_series(values, X, eigenvalues, ellipses(), rival)
            is_resolved = found and found.error <= _SERIES_RTOL * _small.peak(found.matrix)
            if not is_resolved and condition > _NEARLY_DEFECTIVE and not is_on_line:
                both = filter(None, [found, split().apply(values)])
                found = min(both, key=lambda each: each.error, default=None)
            matrix, self.latest_errors[i] = found or Evaluation(((V * at) @ W).T)
            if not np.isfinite(matrix).all():
                raise Failure(Cause.ROUNDING)
            is_real = np.isrealobj(X) and _is_real_function(
                values, eigenvalues, at, is_on_line and self._turn == 1
            )
            yield matrix.real if is_real else matrix

    def at_points(self, is_real: bool) -> list[Values]:
        return self._outputs

    def _at(self, output: int, eigenvalues: Host) -> tuple[Host, bool]:
        """The values, and whether they come from real points alone."""
        values = self._outputs[output]
        if not self._turn:
            return _analytic(values, eigenvalues), False
        if not (output in self._real_only or is_nearly_real(self._turn * eigenvalues).all()):
            try:
                return _analytic(values, eigenvalues), False
            except (TypeError, Failure):
                self._real_only.add(output)
        return self._on_line(values, eigenvalues), True

    def _on_line(self, values: Values, eigenvalues: Host) -> Host:
        turn = self._turn
        radius = _ROUNDINGS * _EPS * np.abs(eigenvalues).max()

        def at(x: Host) -> Host:
            return np.asarray(sampling.beside_gaps(lambda y: values(y / turn), x, radius)[0])

        return near_the_real_line(at, turn * eigenvalues)

    def features(self, points: Host) -> list[Host]:
        """On the line along which the points spread most; and zero, the rate of a steady state."""
        if not self._may_be_rough:
            return []
        axis = 1 if np.ptp(points.real) >= np.ptp(points.imag) else 1j
        along = points / axis
        margin = _BEYOND * np.ptp(along.real)
        ends = np.array([along.real.min() - margin, along.real.max() + margin])
        start, end = axis * (ends + 1j * np.median(along.imag))
        cells, roughness = sampling.features(self._outputs, start, end, FINE)
        around = np.pad(roughness, 1, constant_values=_SMOOTH)
        (peaks,) = np.nonzero(roughness >= np.maximum(around[:-2], around[2:]).clip(_SMOOTH))
        found = list(cells[peaks[np.argsort(-roughness[peaks])[:_FEATURES]]])
        return [*found, np.zeros(1)] if ends[0] < 0 < ends[1] else found


def _analytic(values: Values, z: Host) -> Host:
    """The values, where the derivatives along both axes agree.

    A step that suits the largest point may be too long for a small one, which gets a second look.
    Beside a pole every step is too long, but there 1 / f is analytic.
    """
    step = _STEP * np.abs(z).max()
    at, defects = _cauchy_riemann_defects(values, z, step)
    suspects = z[defects > _ROUNDINGS * _EPS * np.abs(at).max()]
    if len(suspects):
        steps = _STEP * np.maximum(np.abs(suspects), step)
        own, defects = _cauchy_riemann_defects(values, suspects, steps)
        is_rough = defects > _ROUNDINGS * _EPS * np.abs(own)
        own, defects = _cauchy_riemann_defects(lambda w: 1 / values(w), suspects, steps)
        is_rough &= ~(defects <= _ROUNDINGS * _EPS * np.abs(own))
        if is_rough.any():
            raise Failure(Cause.NOT_ANALYTIC, point=suspects[is_rough.argmax()])
    return at


def _cauchy_riemann_defects(values: Values, z: Host, steps: Host | float) -> tuple[Host, Host]:
    """The values, and by how much the differences along the axes are more than plainly apart."""
    around = z + steps * np.array([[0], [1], [-1], [1j], [-1j]])
    at, right, left, above, below = values(around.ravel()).reshape(5, -1)
    along = right - left
    across = (above - below) / 1j
    return at, np.abs(along - across) - _PLAINLY * (np.abs(along) + np.abs(across))


def _is_real_function(values: Values, z: Host, at: Host, is_on_line: bool) -> bool:
    if is_on_line:
        return np.isrealobj(values(z.real))
    mirrored = at[np.abs(z[:, None] - z.conj()).argmin(axis=0)]
    return bool(np.abs(mirrored - at.conj()).max() <= _CONJUGATE * np.abs(at).max())


def _ellipses(X: Host) -> list[Ellipse]:
    """A few that hold the numerical range."""
    reaches = [
        np.linalg.eigvalsh(z * X + np.conj(z * X).T)[[-1, 0]] * [0.5, -0.5] for z in AXES[::2]
    ]
    around = Ellipse.around(Enclosure(np.array([np.concatenate(reaches)] * 3), len(X)))
    return [around[i] for i in range(len(around.a))[-2::-3] or [0] if around[i].capacity]


def _by_series(
    values: Values, X: Host, eigenvalues: Host, ellipses: list[Ellipse], rival: float
) -> Evaluation | None:
    """None unless it rounds fewer times than the rival."""
    found: list[tuple[Series, Ellipse]] = []
    for ellipse in ellipses:
        series = expand(values, ellipse, COARSE, _SERIES_RTOL, 4 * _MOST_DEGREE)
        if not (series and len(series.tails) <= _MOST_DEGREE and series.roundings < rival):
            continue
        if holds_at(eigenvalues, values, ellipse, series):
            found.append((series, ellipse))
    if not found:
        return None
    series, ellipse = min(found, key=lambda pair: pair[0].roundings * len(pair[0].tails))
    recurrence = ellipse.recurrence()
    before: Host = np.zeros(X.shape)
    term: Host = np.identity(len(X))
    total = series.coefficients[0] * term
    for k, coefficient in enumerate(series.coefficients[1:]):
        alpha, beta, gamma = recurrence[min(k, 2)]
        before, term = term, alpha * (X @ term) + beta * term + gamma * before
        total = total + coefficient * term
    return Evaluation(total, float(series.tails[-1]))
