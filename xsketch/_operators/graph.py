"""Breadth-first trees of a sparse matrix on the host, and the fill that their levels predict."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from .._backends.cpu.factors import dense_rows
from .._types import Host

# Entries of L and U in a row, by minimum degree, where a level has the width w and the widths took
# k levels to double: about this times log2(w) from the small separators.
_SMALL_SEPARATORS = 5.0
# And this times w / k from the large ones. That fits meshes in two and three dimensions, long or
# not; an expander comes out as dense.
_LARGE_SEPARATORS = 9.0
# The first of those is for this many entries in a row of A, and grows with their square root.
_STENCIL = 5
# Elimination level by level would need at most this many times the width.
_BANDED = 3


class Forest(NamedTuple):
    #: A root is its own.
    parents: Host
    #: The number of each node's tree.
    labels: Host

    @classmethod
    def of(cls, graph: Any) -> "Forest":
        """For a symmetric pattern. Each root has the least degree, as a mesh's corner has."""
        n = graph.shape[0]
        degrees = np.diff(graph.indptr)
        _, parents = _search(graph, degrees.argmin())
        labels = np.zeros(n, int)
        if parents.min() < 0:
            labels = components(graph, "weak")[1]
            order = np.lexsort((degrees, labels))
            _, parents = _search(graph, order[np.diff(labels[order], prepend=-1) > 0])
        return cls(np.where(parents == n, np.arange(n), parents), labels)

    def path_sums(self, steps: Host) -> Host:
        """For each node, the sum of `steps` over it and its ancestors, the root aside."""
        ancestors = self.parents
        steps = np.where(ancestors == np.arange(len(steps)), 0, steps)
        while (ancestors != (further := ancestors[ancestors])).any():
            steps = steps + steps[ancestors]
            ancestors = further
        return steps

    def with_ancestors(self, is_chosen: Host) -> Host:
        """Which nodes are chosen, or lie between a chosen one and its root."""
        is_chosen = is_chosen.copy()
        ancestors = self.parents
        while not is_chosen[self.parents[is_chosen]].all():
            is_chosen[ancestors[is_chosen]] = True
            ancestors = ancestors[ancestors]
        return is_chosen


def _search(graph: Any, roots: Host) -> tuple[Host, Host]:
    """The nodes that it meets, and each one's parent. That of a root is one more node, N."""
    n = graph.shape[0]
    indices = np.concatenate((graph.indices, np.atleast_1d(roots)), dtype=np.int32)
    indptr = np.concatenate((graph.indptr, [len(indices)]), dtype=np.int32)
    weights = np.empty(len(indices))  # they are never read
    joined = scipy.sparse.csr_array((weights, indices, indptr), (n + 1,) * 2)
    order, parents = csgraph.breadth_first_order(joined, n)
    return order[1:], parents[:n]


def rows_reached(matrix: Any, sources: Host) -> Host:
    """Those that products with a CSR matrix can fill, from a vector with these rows; in order."""
    by_columns = with_data(matrix, np.ones(len(matrix.indices), bool)).tocsc()
    return np.sort(_search(by_columns, sources)[0])


def components(graph: Any, connection: str) -> tuple[int, Host]:
    """The number of weak or strong components of a CSR pattern, and each node's."""
    # With 64-bit indices, SciPy 1.11 would print an error and return nonsense.
    indices = (each.astype(np.int32, copy=False) for each in (graph.indices, graph.indptr))
    pattern = scipy.sparse.csr_array((np.ones(graph.nnz), *indices), graph.shape)
    return csgraph.connected_components(pattern, connection=connection)


def with_data(matrix: Any, data: Host | float) -> Any:
    """The CSR matrix with this pattern and these values."""
    data = np.full(matrix.nnz, data) if np.ndim(data) == 0 else data
    return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_numbers(matrix: Any) -> Host:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class Shape(NamedTuple):
    #: About the number of entries in the LU factors.
    fill: float
    #: The steps that cross the graph.
    depth: int


def shape_of(matrix: Any) -> Shape:
    n = matrix.shape[0]
    if not scipy.sparse.issparse(matrix):
        return Shape(float(n) ** 2, 1)
    graph = with_data(matrix, np.ones(matrix.nnz, bool))
    is_dense = dense_rows(matrix)
    graph = graph + graph.T
    if is_dense.any():  # they are eliminated last
        graph = graph[~is_dense][:, ~is_dense]
    fill, depth = _by_levels(graph) if graph.shape[0] else (0.0, 1)
    fill += 2.0 * n * is_dense.sum() + (graph.nnz + n)
    return Shape(min(fill, float(n) ** 2), 1 if is_dense.any() else depth)


def _by_levels(graph: Any) -> Shape:
    n = graph.shape[0]
    forest = Forest.of(graph)
    depths = forest.path_sums(np.ones(n, int))
    sizes = np.bincount(forest.labels)
    levels = (sizes.cumsum() - sizes)[forest.labels] + depths
    # A tree that hangs on the graph is eliminated from its leaves, and widens no separator.
    degrees = np.diff(graph.indptr) - (graph.diagonal() != 0)
    tree_degrees = np.bincount(forest.parents, minlength=n) + np.where(depths > 0, 1, -1)
    is_core = forest.with_ancestors(degrees > tree_degrees)
    level_widths = np.bincount(levels, is_core)
    widths = level_widths[levels] * is_core
    rises = _doubling_distances(level_widths)[levels]
    small = _SMALL_SEPARATORS * np.sqrt(graph.nnz / n / _STENCIL) * np.log2(widths + 1)
    by_rows = np.minimum(small + _LARGE_SEPARATORS * widths / rises, _BANDED * widths)
    # Leaves and paths go without fill, and leave at most two nodes for each cycle.
    cycles = (graph.nnz - np.count_nonzero(graph.diagonal())) / 2 - (n - len(sizes))
    fill = min(np.minimum(by_rows, sizes[forest.labels]).sum(), 2 * n + (2 * cycles) ** 2)
    return Shape(fill, int(depths.max()) + 1)


def _doubling_distances(widths: Host) -> Host:
    """For each level, how many levels the widths took to double when they last rose to its own.

    A long path or a thin mesh on the way there does not count, so it cannot hide a sudden rise.
    """
    numbers = np.arange(len(widths))
    octaves = np.log2(np.maximum(widths, 1)).astype(int)
    distances = np.ones(len(widths), int)
    for octave in range(2, octaves.max() + 1):
        last_narrow = np.maximum.accumulate(np.where(octaves < octave - 1, numbers, 0))
        (wide,) = np.nonzero(octaves >= octave)
        starts = last_narrow[octaves == octave]
        first_wide = wide[wide.searchsorted(starts)]
        distances[octaves == octave] = np.maximum(first_wide - starts - 1, 1)
    return distances
