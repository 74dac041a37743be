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
        xp = self.xp
        backend = self.backend
        size = self.plan.sketch_size
        self.basis.reserve(dimension + 1, self.dimension + 1)
        room = backend.zeros(dimension + 1 - self._sketches.shape[0], size)
        self._sketches = xp.concat([self._sketches, room])
        self._duals = xp.concat([self._duals, room])
        rows = self.basis.vectors
        for j in range(self.dimension, dimension):
            self.operator.step(rows, j + 1)
            # b[j] is sketched afresh in the same pass: by recurrence, P would drift from S B.
            pair = self._sketch(size, rows[j : j + 2, :])
            self._sketches[j, :] = pair[0, :]
            image = pair[1, :]
            self._add_dual(j, image if self.plan.harmonic else pair[0, :])
            sketches = self._sketches[: j + 1, :]
            duals = self._duals[: j + 1, :]
            self._finish_step(0, backend.sketched_column(sketches, duals, image))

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
