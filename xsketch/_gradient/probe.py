"""A few random vectors and their products with A and A^T: the size of A, and a sketch."""

import numpy as np

from .._types import Array, Host
from .runs import Runs, Vectors

# So many random vectors tell a norm within a factor of ten, but for a negligible chance.
_COUNT = 4
# The extent of a spectrum is taken as this many times its root mean square, as for a mesh.
_EXTENT = 2.0
# x^T (A y) and (A^T x)^T y may differ by eps to this power, beside their terms.
_ADJOINT_EXPONENT = 0.25


class Probe:
    def __init__(self, runs: Runs, like: Array, seed: int) -> None:
        space = runs.space(like)
        self._runs = runs
        vectors = [space.random_vector(seed + i) for i in range(_COUNT)]
        own = runs.measured(space.backend.xp.stack(vectors)[None, :, :])
        self._length = float(np.hypot.reduce(own.norms[0]))
        #: The mean square of an entry.
        self.variance = self._length**2 / (_COUNT * space.size)
        self.vectors = own
        self.images = runs.image(runs.right, own)
        self.transposed_images = runs.image(runs.left, own)
        if not np.isfinite(self.images.norms + self.transposed_images.norms).all():
            raise ValueError("A product with A or its adjoint holds NaN or Inf; check them.")
        #: Roughly |A|.
        self.norm = _EXTENT * float(np.hypot.reduce(self.images.norms[0])) / self._length

    def extents(self, t: complex) -> tuple[float, float]:
        """Roughly the norms of the Hermitian and the skew part of t A."""
        runs = self._runs
        first = self.vectors.norms[0, 0]
        image, other = (
            runs.scaled(t, v.array[:, :1, :]) for v in (self.images, self.transposed_images)
        )
        backend = runs.space(image, other).backend
        image = backend.cast(image)
        other = backend.conj(backend.cast(other))
        sizes = [runs.measured(v).norms.item() / 2 for v in (image + other, image - other)]
        return _EXTENT * sizes[0] / first, _EXTENT * sizes[1] / first

    def sketch(self, by: Vectors, rows: Array) -> Host:
        """Their products without conjugation, shaped (outputs, columns, probes)."""
        runs = self._runs
        backend = self._runs.space(by.array, rows).backend
        probes = backend.conj(backend.cast(runs.flat(by.array)))
        (products,) = backend.download(backend.inner(probes, backend.cast(runs.flat(rows))))
        return products.T.reshape(*rows.shape[:2], _COUNT)

    def check_adjoint(self) -> None:
        """An operator's adjoint is the user's own code."""
        there = self.sketch(self.vectors, self.images.array)[0]
        back = self.sketch(self.vectors, self.transposed_images.array)[0].T
        eps = self._runs.space(self.vectors.array).eps
        if np.abs(there - back).max() > eps**_ADJOINT_EXPONENT * self.images.norms.max():
            raise ValueError(
                "The adjoint of A does not match its product: <x, A y> differs from <A^H x, y>. "
                "Make rmatvec the conjugate transpose, or a callable linear and differentiable."
            )
