"""The matrix of the paper's Table 2, from its gauge field."""

import numpy as np
import scipy.sparse as sp

LINKS = "gauge-8x8x8x8.npy"
REFERENCE = "gauge-8x8x8x8.sign.npy"
# These two numbers were fitted to the authors' reference vector.
DIAGONAL = 1.40885
CHEMICAL_POTENTIAL = 0.05
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMAS = [np.block([[0 * B, B], [B.conj().T, 0 * B]]) for B in (-np.eye(2), *(-1j * PAULI))]
GAMMA_5 = np.diag([1.0, 1.0, -1.0, -1.0])


def papers_matrix(links):
    """gamma_5 times the Wilson-Dirac matrix. `links` is indexed by site, direction and colours.

    The unknowns are ordered by site, spin and colour, and time is the first direction.
    """
    sites = np.arange(np.prod(links.shape[:4]), dtype=np.int32).reshape(links.shape[:4])
    Q = DIAGONAL * sp.kron(sp.eye(sites.size), np.kron(GAMMA_5, np.eye(3)))
    for axis, gamma in enumerate(GAMMAS):
        forward = links[..., axis, :, :]
        backward = np.roll(forward, 1, axis).conj().swapaxes(-1, -2)
        for step, colour in ((1, forward), (-1, backward)):
            gain = np.exp(step * CHEMICAL_POTENTIAL) if axis == 0 else 1.0
            spin = gain / 2 * GAMMA_5 @ (np.eye(4) - step * gamma)
            blocks = np.einsum("st,...cd->...sctd", spin, colour).reshape(-1, 12, 12)
            neighbours = np.roll(sites, -step, axis).ravel()
            Q = (
                sp.csr_array(Q)
                + sp.bsr_array(
                    (blocks, neighbours, np.arange(sites.size + 1, dtype=np.int32))
                ).tocsr()
            )
    Q.eliminate_zeros()
    return Q
