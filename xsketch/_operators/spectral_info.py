"""What one call knows of A. Each fact is found at its first use, and once."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import scipy.sparse

from .._backends.operator import Operator
from .._types import Array
from . import cost
from .dense_matrix import DenseMatrix
from .enclosure import Enclosure
from .matrix import Matrix
from .pencil import Pencil
from .structure import Structure
from .symmetry import Symmetry, symmetry_of

T = TypeVar("T")
# A matrix whose norm balancing shrinks by this factor is balanced before any run.
_GROSS_IMBALANCE = 30.0
# A tighter enclosure costs so many products, and saves a third of the work for a Hermitian A.
_TIGHTENING_PRODUCTS = 25
# On the discs, a short series takes about so many terms for each unit of |tA|.
_TERMS_PER_RADIUS = 4
# For any A it is found up to this many entries for each column: the time of a few Krylov cycles.
_CHEAP_TIGHTENING = 3e5
# Rows whose norms differ by this factor show a graded mesh. Only that repays a look at its depth.
_GRADED = 16
# On a mesh, the least eigenvalue is about this times a row's norm over the depth squared: pi^2.
_DIFFUSION = 10.0
# The calls among which `funm_operator` is taken to share what it finds.
_REUSES = 10


class ProductSample(NamedTuple):
    """What products with a random unit vector r have shown of an operator."""

    #: The factor by which they round above the unit roundoff.
    roundoff_factor: float
    #: |A r|.
    norm: float


class SpectralInfo:
    def __init__(self, matrix: Matrix, A: Operator, structure: Structure | None) -> None:
        """`A` and `structure` are from `matrix.prepare`."""
        self._matrix = matrix
        self._A = A
        self._scales: Array = None
        self._dense: DenseMatrix | None = None
        self._shared: dict[Any, Any] = {}
        self.has_mass = matrix.has_mass
        #: None if the problem's operator is known only by its products.
        self.structure = None if self.has_mass else structure
        #: None until it is measured; products with stored entries need no measuring.
        self.product_sample = ProductSample(1.0, 0.0) if self.structure else None

    @property
    def is_on_host(self) -> bool:
        """Whether SciPy can factorise A - sigma M."""
        return self._matrix.is_on_host

    @property
    def row_work(self) -> float:
        """The entries in a row of A itself."""
        return self._A.row_work

    @property
    def calls(self) -> int:
        """Those that are expected to share a factorisation."""
        return _REUSES if self._matrix.is_reused else 1

    @cached_property
    def pencil(self) -> Pencil:
        space = self._A.space
        facts = self._exact_facts
        pencil = Pencil.of(space, self._A.budget, self._matrix.stored_pair, facts)
        if self._scales is None or self.has_mass:
            return pencil
        if "balanced" not in facts:
            D, inverse = (scipy.sparse.diags(self._scales.real**k) for k in (1, -1))
            facts["balanced"] = space.backend.stored(inverse @ pencil.stored @ D), {}
        balanced, own_facts = facts["balanced"]
        return Pencil(space, self._A.budget, balanced, None, own_facts)

    @cached_property
    def balancer(self) -> Structure | None:
        """The entries that tell how to balance A. The diagonal of M is near enough to M."""
        return self.pencil.lumped_structure if self.has_mass and self.is_on_host else self.structure

    @property
    def is_grossly_unbalanced(self) -> bool:
        balancer = self.balancer
        if balancer is None or not balancer.imbalance > _GROSS_IMBALANCE:
            return False
        return balancer.balancing.gain > _GROSS_IMBALANCE

    def enclosure(self, length: float, width: int) -> Enclosure:
        """As tight as pays for exp(z A) with |z| = `length`, on so many columns. Needs entries."""
        structure = self.structure
        assert structure is not None
        products = _TERMS_PER_RADIUS * structure.discs.extent * length + 2
        if not products * width > _TIGHTENING_PRODUCTS:
            return structure.discs
        is_cheap = self._A.space.longest * self.row_work < _CHEAP_TIGHTENING * width
        return structure.tightest if is_cheap else structure.enclosure

    def symmetry(self, A: Operator, room: Array = None) -> Symmetry:
        """That of the problem's operator, which includes M. The test may overwrite `room`."""
        return self.shared("symmetry", lambda: symmetry_of(A, room))

    def real_range(self, turn: complex) -> tuple[float, float]:
        """An interval that holds the spectrum of the Hermitian turn A."""
        if self.structure is None:
            return -math.inf, math.inf
        discs = self.structure.discs
        return -discs.rates(-turn)[0], discs.rates(turn)[0]

    def likely_condition(self) -> float | None:
        """That of a graded mesh; None for another A, or while the products so far cost less.

        Unless the discs keep clear of zero, the least eigenvalue is taken as that of diffusion
        across the graph at the rate of the smallest row.
        """
        A = self._A
        if not self.is_on_host:
            return None
        if self.structure:
            spent = self.calls * A.budget.used * cost.krylov_step(A)
            if spent < cost.STAKE * cost.analysis(A.space, A.row_work):
                return None
            if not self.structure.norm_bound > _GRADED * self.pencil.least_row:
                return None
        pencil = self.pencil
        if self.structure:
            discs = self.structure.discs
            clearance = max(discs.least_real_part(1), discs.least_real_part(-1))
            norm = self.structure.norm_bound
        else:
            clearance = -min(pencil.bounds.reaches[:2])
            norm = pencil.bounds.radius
        least = max(clearance, _DIFFUSION * pencil.least_row / pencil.cost.depth**2)
        return float(norm / least) if least else math.inf

    def dense(self, A: Operator) -> DenseMatrix:
        """That of the problem's operator, which includes M."""
        if self._dense is None:
            make = self.structure.dense if self.structure else lambda: DenseMatrix.from_products(A)
            self._dense = self.remembered("dense", None, make, is_exact=True)
        return self._dense

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        """Found once for all algorithms of this call."""
        if key not in self._shared:
            self._shared[key] = compute()
        value: T = self._shared[key]
        return value

    def remembered(
        self, name: str, key: Any, compute: Callable[[], T], is_exact: bool = False
    ) -> T:
        """The latest value of this name serves later calls, while A and the key are the same.

        See `Fingerprint` for `is_exact`.
        """
        if not self._matrix.is_reused:
            return compute()
        facts = self._exact_facts if is_exact else self._facts
        known = facts.get(name)
        if known is None or known[0] != key:
            known = facts[name] = (key, compute())
        value: T = known[1]
        return value

    @cached_property
    def _facts(self) -> dict[Any, Any]:
        return self._matrix.facts(self._A.space)

    @cached_property
    def _exact_facts(self) -> dict[Any, Any]:
        return self._matrix.facts(self._A.space, is_exact=True)

    def balanced(self, scales: Array) -> "SpectralInfo":
        """That of diag(scales)^-1 A diag(scales), which is never formed for products."""
        info = SpectralInfo(self._matrix, self._A, None)
        info._scales = scales
        info.product_sample = self.product_sample
        return info

    def without_entries(self) -> "SpectralInfo":
        """That of an operator near A."""
        info = copy.copy(self)
        info.structure = None
        info._shared = {}
        info.product_sample = None
        return info
