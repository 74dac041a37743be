"""The adaptive truncated Arnoldi process (the paper's Algorithm 4)."""

import numpy as np

from ... import _small
from ..._types import Host
from .arnoldi import ArnoldiProcess
from .condition_monitor import ConditionMonitor
from .process import CyclePlan, Measurement, gram_resolution, sketch_resolution
from .sketched import SketchingProcess


class TruncatedProcess(SketchingProcess, ArnoldiProcess):
    """Keeps A B[:j] = B[:j + 1] H, each row orthogonal to the t before it, until cond(S B) > tau.

    The sketch starts with 30 rows and has at least twice as many as the basis. It grows by a new
    draw of twice the size: stacked blocks would multiply its storage and the cost of every step.
    """

    is_adaptive = True
    _sketch_size = 30

    def begin(self, plan: CyclePlan, leading: Host) -> None:
        super().begin(plan, leading)
        self._monitored = 0
        self._condition = 1.0

    def extend(self, dimension: int) -> None:
        """Algorithm 4, with the test of cond(S B) after every few steps."""
        plan = self.plan
        while self.dimension < dimension and self._condition <= plan.max_condition:
            steps = plan.check_every - (self.dimension - self.kept) % plan.check_every
            stop = min(self.dimension + steps, dimension)
            if stop >= self.basis.vectors.shape[0]:
                self.basis.reserve(min(stop + stop // 4, dimension) + 1, self.dimension + 1)
            while self.dimension < stop:
                self._step()
            if stop + plan.check_every <= dimension or self._needs_factor():
                self._check()

    def _window_start(self) -> int:
        return max(0, self.dimension + 1 - self.plan.truncation)

    def _needs_factor(self) -> bool:
        """Whether the update uses the sketch, or the basis may outgrow a plain Gram matrix."""
        plan = self.plan
        beyond_gram = plan.max_condition > gram_resolution(self.space.eps)
        return plan.sketched_update or beyond_gram or plan.usable_condition == np.inf

    def _check(self) -> None:
        while self._sketch_size < 2 * (self.dimension + 1):
            self._sketch_size *= 2
            self._monitored = 0
        if not self._monitored:
            self._monitor = ConditionMonitor(self._sketch_size)
        (new,) = self.backend.download(self._sketch(self._sketch_size, self._rows(self._monitored)))
        self._monitored = self.dimension + 1
        self._condition = self.space.comm.on_root(
            self._monitor.append, new.T, self.plan.max_condition
        )

    def _measure(self) -> Measurement:
        exhausted = self._condition > self.plan.max_condition
        # A basis that is singular to working precision is cut short by its plain Gram matrix.
        if self._monitored <= self.dimension or self._condition > sketch_resolution(self.space.eps):
            hessenberg, gram = self._download(self.space.gram(self._rows(0)))
            return Measurement(hessenberg, gram, exhausted=exhausted)
        factor, whitening = self.space.comm.on_root(self._whitening)
        if self.plan.sketched_update:
            hessenberg, _ = self._download(self.backend.zeros(0))
            return Measurement(hessenberg, factor=factor, exhausted=exhausted)
        # B R^-1 is well conditioned, so its Gram matrix loses nothing by squaring.
        hessenberg, gram = self._download(self.space.gram(self._rows(0), whitening))
        return Measurement(hessenberg, gram, factor, exhausted)

    def _whitening(self) -> tuple[Host, Host]:
        factor = self._monitor.factor
        return factor, np.transpose(_small.triangular_inverse(factor))
