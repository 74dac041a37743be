"""The s-Arnoldi and sHm-Arnoldi processes (the paper's Algorithms 2 and 3)."""

import numpy as np

from ... import _small
from ..._backends.signs import draw_seed
from ..._types import Array, Host
from .process import CyclePlan, Measurement, Process

# A sketch that shrinks the unit start vector to this length has all but missed it.
_MISSED = 0.05


class SketchingProcess(Process):
    """A process with a sketch, which it replaces when the sketch may have missed a vector."""

    def repair(self, c: Host) -> None:
        super().repair(c)
        self._redraw()

    def _redraw(self) -> None:
        self.seed = draw_seed(np.random.default_rng(self.seed))

    def _sketch(self, size: int, rows: Array) -> Array:
        return self.space.sketch(size, self.seed)(rows)


class SketchedProcess(SketchingProcess):
    """Keeps A B[:j] = B[:j + 1] H with S b[j] orthogonal to S B[:j], or to S A B[:j] if harmonic.

    With P = S B, the weights of a step are h = W^H S A b[j]. W spans the test space and has
    W^H P = I, which is the paper's unit lower triangular solve, carried out as W grows.
    """

    # The harmonic basis is not orthogonal even after sketching.
    least_usable_condition = 1e3
    _start_checked = False

    def begin(self, plan: CyclePlan, leading: Host) -> None:
        super().begin(plan, leading)
        backend = self.backend
        k = self.kept
        sketches = self._sketch(plan.sketch_size, self._rows(0))
        if not self._start_checked:
            (start,) = backend.download(sketches[k, :])
            if self.space.comm.on_root(_small.norms, start) < _MISSED:
                self._redraw()
                self.begin(plan, leading)
                return
            self._start_checked = True
        self._sketches = sketches
        self._duals = backend.zeros(k + 1, plan.sketch_size)  # the rows of W^H
        tests = backend.upload(leading.T) @ sketches if plan.harmonic else sketches
        for j in range(k):
            self._add_dual(j, tests[j, :])

    def extend(self, dimension: int) -> None:
        self.basis.reserve(dimension + 1, self.dimension + 1)
        room = self.backend.zeros(dimension + 1 - self._sketches.shape[0], self.plan.sketch_size)
        self._sketches = self.xp.concat([self._sketches, room])
        self._duals = self.xp.concat([self._duals, room])
        while self.dimension < dimension:
            self._step()

    def _step(self) -> None:
        """The body of the loop in Algorithm 2, or in Algorithm 3 if harmonic."""
        B = self.basis.vectors
        j = self.dimension
        self.operator.step(B, j + 1)  # b_(j+1) = A b_j
        # b_j is sketched afresh in the same pass: by recurrence, P would drift from S B.
        pair = self._sketch(self.plan.sketch_size, B[j : j + 2, :])
        self._sketches[j, :] = pair[0, :]  # p_j = S b_j
        image = pair[1, :]  # S A b_j
        self._add_dual(j, image if self.plan.harmonic else pair[0, :])  # the test vector
        P = self._sketches[: j + 1, :]
        column = self.backend.sketched_column(P, self._duals[: j + 1, :], image)  # h = W^H S A b_j
        self._finish_step(0, column)  # b_(j+1) = (b_(j+1) - B h) / h_(j+1,j)

    def _add_dual(self, j: int, test: Array) -> None:
        # Rows after the kept ones are orthogonal to the earlier duals by construction.
        sketches = self._sketches[: j + 1, :]
        duals = self._duals[: j + 1, :]
        self.backend.add_dual(sketches, duals, test, j <= self.kept)

    def _measure(self) -> Measurement:
        m = self.dimension
        self._sketches[m : m + 1, :] = self._sketch(self.plan.sketch_size, self._rows(m))
        hessenberg, sketches = self._download(self._sketches[: m + 1, :])
        return Measurement(hessenberg, factor=_small.triangular_factor(sketches.T))
