"""How large a share of an eigenvector the start of a Krylov run can have.

Its cycles end in a unit vector p(A) v. So a left eigenvector y for z has |y^H v| <= |y| / |p(z)|.
"""

from typing import NamedTuple

import numpy as np

from .._types import Host
from .projection import Projection


class ResidualPolynomial(NamedTuple):
    """p(z) = prod(z - Ritz values) / prod(z - kept values) / prod(subdiagonals of H)."""

    ritz_values: Host = np.zeros(0, complex)
    kept_values: Host = np.zeros(0, complex)
    log_subdiagonals: float = 0.0

    def after(self, cycle: Projection) -> "ResidualPolynomial":
        factors = np.append(cycle.subdiagonals, cycle.start[len(cycle.kept_values)])
        return ResidualPolynomial(
            np.append(self.ritz_values, cycle.schur[2]),
            np.append(self.kept_values, cycle.kept_values),
            self.log_subdiagonals + float(np.log(np.abs(factors)).sum()),
        )

    def log_shares(self, z: Host) -> Host:
        """-log |p(z)|."""

        def log_product(roots: Host) -> Host:
            return np.log(np.abs(z[..., None] - roots)).sum(axis=-1)

        return self.log_subdiagonals + log_product(self.kept_values) - log_product(self.ritz_values)
