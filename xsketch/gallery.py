"""The matrices of the paper's three experiments, as SciPy CSR arrays."""

from typing import Any

import numpy as np
import scipy.sparse

from ._checks import check_integer, check_real
from ._types import Host

__all__ = ["convection_diffusion", "graph_laplacian", "wilson_dirac"]


def convection_diffusion(n: int, diffusion: float = 1e-3) -> scipy.sparse.csr_array:
    """Upwind convection in the direction (1, -1), with diffusion, on the unit square.

    Parameters
    ----------
    n : int
        Interior grid points in each direction. The boundary values are zero.
    diffusion : float
        The diffusion coefficient.

    Returns
    -------
    scipy.sparse.csr_array
        Of order n ** 2, positive real and far from normal.

    Examples
    --------
    >>> import xsketch
    >>> xsketch.gallery.convection_diffusion(100).shape
    (10000, 10000)
    """
    check_integer("n", n, 1)
    check_real("diffusion", diffusion, 0)
    identity = scipy.sparse.eye(n)
    below = scipy.sparse.eye(n, k=-1)
    second = diffusion * (n + 1) ** 2 * (2 * identity - below - below.T)
    first = (n + 1) * (identity - below)
    along_x = scipy.sparse.kron(second + first, identity, format="csr")
    along_y = scipy.sparse.kron(identity, second + first.T, format="csr")
    return scipy.sparse.csr_array(along_x + along_y)


def graph_laplacian(adjacency: Any) -> scipy.sparse.csr_array:
    """The in-degree Laplacian diag(column sums of W) - W of a directed graph.

    Parameters
    ----------
    adjacency : sparse matrix or array
        W, where ``W[i, j]`` weighs the edge from i to j.

    Returns
    -------
    scipy.sparse.csr_array
        Singular, with columns that sum to zero.

    Examples
    --------
    >>> import xsketch
    >>> xsketch.gallery.graph_laplacian([[0, 1], [0, 0]]).toarray()
    array([[ 0., -1.],
           [ 0.,  1.]])
    """
    if not scipy.sparse.issparse(adjacency):
        adjacency = np.asarray(adjacency)
    if len(adjacency.shape) != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(f"adjacency must be a square matrix, but its shape is {adjacency.shape}.")
    dtype = adjacency.dtype if adjacency.dtype.kind in "fc" else float
    weights = scipy.sparse.csr_array(adjacency.copy().astype(dtype))
    degrees = np.asarray(weights.sum(axis=0)).ravel()
    return scipy.sparse.csr_array(scipy.sparse.diags(degrees, format="csr") - weights)


def wilson_dirac(
    size: int | tuple[int, int, int, int] = 8,
    *,
    kappa: float = 0.2,
    mu: float = 0.3,
    links: Any = None,
    disorder: float = 0.3,
    rng: Any = 0,
) -> scipy.sparse.csr_array:
    """gamma_5 times the Wilson-Dirac matrix with a chemical potential, on a periodic lattice.

    The defaults give the order of the paper's QCD matrix, 49,152, with 49 entries a row and a
    well-defined sign. The spectrum is far easier than that of a real gauge field.

    Parameters
    ----------
    size : int or tuple of 4 ints
        The extent of the lattice. The last direction is time.
    kappa : float
        The hopping parameter in D = I - kappa (hops).
    mu : float
        The chemical potential: hops forward in time gain exp(mu), and backward exp(-mu). With 0
        the matrix is Hermitian.
    links : array, shape (L1, L2, L3, L4, 4, 3, 3), optional
        The SU(3) matrix from each site to the next in each direction. Their shape overrides `size`.
    disorder : float
        Without `links`, they are exp(i disorder X) for traceless Hermitian Gaussian matrices X.
    rng : int or numpy.random.Generator
        The seed of those.

    Returns
    -------
    scipy.sparse.csr_array
        Indexed by (site, spin, colour), the last running fastest. In its chiral basis
        gamma_5 = diag(1, 1, -1, -1).

    Examples
    --------
    >>> import xsketch
    >>> Q = xsketch.gallery.wilson_dirac(4)
    >>> Q.shape[0], Q.nnz // Q.shape[0]
    (3072, 49)
    """
    for name, value in (("kappa", kappa), ("mu", mu), ("disorder", disorder)):
        check_real(name, value, -np.inf)
    if links is None:
        extents = (size,) * 4 if np.ndim(size) == 0 else size
        links = _random_links(extents, disorder, np.random.default_rng(rng))
    links = np.asarray(links)
    if links.ndim != 7 or links.shape[4:] != (4, 3, 3):
        raise ValueError(f"links must have shape (L1, L2, L3, L4, 4, 3, 3), not {links.shape}.")

    sites = np.arange(np.prod(links.shape[:4]), dtype=np.int32).reshape(links.shape[:4])
    order = 12 * sites.size
    colours = np.arange(3, dtype=np.int32)
    chirality = np.array([1.0, 1.0, -1.0, -1.0])
    diagonal = np.arange(order, dtype=np.int32)
    entries: list[tuple[Host, ...]] = [
        (np.tile(np.repeat(chirality, 3), sites.size), diagonal, diagonal)
    ]
    for axis, gamma in enumerate(_gamma_matrices()):
        forward = links[..., axis, :, :]
        backward = np.roll(forward, 1, axis).conj().swapaxes(-1, -2)
        for step, colour in ((1, forward), (-1, backward)):
            gain = np.exp(step * mu) if axis == 3 else 1.0
            spin = -kappa * gain * chirality[:, None] * (np.eye(4) - step * gamma)
            here = 12 * sites[..., None, None] + colours[:, None]
            there = 12 * np.roll(sites, -step, axis)[..., None, None] + colours
            for a, c in np.argwhere(spin).tolist():
                entries.append(
                    np.broadcast_arrays(spin[a, c] * colour, here + 3 * a, there + 3 * c)
                )
    values, rows, columns = (np.concatenate([e[i].ravel() for e in entries]) for i in range(3))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(order, order))


def _gamma_matrices() -> list[Host]:
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    return [*(np.kron(pauli[1], sigma) for sigma in pauli), np.kron(pauli[0], np.eye(2))]


def _random_links(extents: Any, disorder: float, generator: np.random.Generator) -> Host:
    if len(extents) != 4:
        raise ValueError(f"size must be one integer or four, not {extents!r}.")
    for extent in extents:
        check_integer("size", extent, 1)
    shape = (*extents, 4, 3, 3)
    gaussian = generator.standard_normal(shape) + 1j * generator.standard_normal(shape)
    angles, vectors = np.linalg.eigh((gaussian + gaussian.conj().swapaxes(-1, -2)) / 2)
    phases = np.exp(1j * disorder * (angles - angles.mean(axis=-1, keepdims=True)))
    return (vectors * phases[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
