"""The arguments of `funm_multiply` other than A and b, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._checks import check_flag, check_integer, check_real
from ._drivers import callables, integrals, marching, powers
from ._drivers.job import Job
from ._functions.catalog import Phi, Power, Stieltjes, resolve
from ._goal import Goal
from ._methods.objects import Method, check_method
from ._methods.schedule import Family
from ._problem import make_seed
from ._restart import Outcome
from ._result import Iterate
from ._types import Host

#: The default budget of products with A, for each column of b.
MATVECS_PER_COLUMN = 100_000
# 1 / k! underflows from here on, and a cycle's work grows with the square of a pole's order.
_MAX_PHI, _LEAST_POWER = 170, -1000


@dataclass(frozen=True)
class Options:
    f: Any
    family: Family
    times: Host
    is_sequence: bool
    method: Method
    rtol: float | None
    atol: float
    max_matvecs: int | None
    seed: int
    callback: Callable[[Iterate], Any] | None
    progress: bool
    on_failure: str

    @classmethod
    def checked(
        cls,
        f: Any,
        *,
        t: Any = 1.0,
        method: Any = None,
        rtol: Any = None,
        atol: Any = 0.0,
        max_matvecs: Any = None,
        rng: Any = 0,
        callback: Any = None,
        progress: Any = False,
        on_failure: Any = "raise",
    ) -> "Options":
        f, times = resolve(f), _checked_times(t)
        _check_order(f)
        family: Family = "resolvent"
        if isinstance(f, Phi) or f in ("cos", "sin"):
            family = "exponential"
        elif callable(f):
            family = "dense"
        elif not (times.all() or _is_defined_at_zero(f)):
            raise ValueError(f"t holds 0, but f = {f!r} is undefined at zero; leave it out.")
        if rtol is not None:
            check_real("rtol", rtol, 0)
        check_real("atol", atol, 0)
        if isinstance(max_matvecs, float) and max_matvecs.is_integer():
            max_matvecs = int(max_matvecs)
        if max_matvecs is not None:
            check_integer("max_matvecs", max_matvecs, 0)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a callable or None, not {callback!r}.")
        check_flag("progress", progress)
        if on_failure not in ("raise", "warn", "ignore"):
            raise ValueError(f"on_failure must be 'raise', 'warn' or 'ignore', not {on_failure!r}.")
        return cls(
            f,
            family,
            times.reshape(-1),
            times.ndim == 1,
            check_method(method),
            None if rtol is None else float(rtol),
            float(atol),
            None if max_matvecs is None else int(max_matvecs),
            make_seed(rng),
            callback,
            bool(progress),
            on_failure,
        )

    def drive(self, job: Job) -> Outcome:
        if self.family != "resolvent":
            driver = marching.solve if self.family == "exponential" else callables.solve
        else:
            driver = (
                powers.solve if self.f == "sign" or isinstance(self.f, Power) else integrals.solve
            )
        return driver(self.f, job)

    def goal(self, eps: float) -> Goal:
        default = 1e-8 if eps < 1e-10 else 1e-4
        return Goal(default if self.rtol is None else self.rtol, self.atol)

    def shared(self) -> dict[str, Any]:
        """What must be the same on every MPI rank."""
        f = self.f if self.family != "dense" and not isinstance(self.f, Stieltjes) else self.family
        names = ("method", "rtol", "atol", "max_matvecs", "on_failure")
        return {"f": f, "t": self.times.tolist(), **{name: getattr(self, name) for name in names}}


def _check_order(f: Any) -> None:
    if isinstance(f, Phi) and f.k > _MAX_PHI:
        raise ValueError(
            f"f = {f!r} is beyond the limit k = {_MAX_PHI}: its size, about 1 / k!, underflows."
        )
    if isinstance(f, Power) and f.alpha < _LEAST_POWER:
        raise ValueError(
            f"f = {f!r} is beyond the limit alpha = {_LEAST_POWER}; apply a smaller one in turns."
        )


def _is_defined_at_zero(f: Any) -> bool:
    return f.alpha >= 0 if isinstance(f, Power) else isinstance(f, Stieltjes) and f.start > 0


def _checked_times(t: Any) -> Host:
    if hasattr(t, "tolist"):  # an array of any library and device
        t = t.tolist()
    elif hasattr(t, "__dlpack__"):
        t = np.from_dlpack(t, device="cpu")
    times = np.asarray(t)
    if times.dtype.kind not in "biufc":
        raise TypeError(f"t must be a real or complex number, or a sequence of them, not {t!r}.")
    if times.ndim > 1 or not np.isfinite(times).all():
        raise ValueError(f"t must be a finite number or a flat sequence of them, not {t!r}.")
    return times.astype(complex if times.dtype.kind == "c" else float)
