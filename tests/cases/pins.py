"""The status and the work of every case of the surveys, as kept in tests/pins/.

A line holds a seed, its status, and its products and solves together. If other roundings end
otherwise or take clearly more work, the worst of these outcomes follows.
"""

import functools
import math
from pathlib import Path
from typing import NamedTuple

from tests.cases.surveys import SURVEYS, rescaled

FOLDER = Path(__file__).parents[1] / "pins"
#: A case fails at this many times its pinned work.
SLOWER = 1.5
#: Another rounding's work is noted from this many times the first one's.
CLEARLY = 1.1
#: A failure's true error may be this many times its estimate.
HOPE = 10
#: Factors of A and b: for a pin's other roundings, and for further tries of a case that fails.
OTHER_ROUNDINGS = [math.sqrt(0.6), math.sqrt(0.7)]
FURTHER_TRIES = [math.sqrt(0.55), math.sqrt(0.8), math.sqrt(0.9)]


class Outcome(NamedTuple):
    status: str
    work: int

    @classmethod
    def of(cls, trial):
        return cls(trial.status, trial.matvecs)

    @property
    def is_failure(self):
        return self.status != "converged"

    def __str__(self):
        return f"{self.status} {self.work}"


class Pin(NamedTuple):
    usual: Outcome
    worst: Outcome

    @classmethod
    def of(cls, usual, others):
        failures = [each for each in (usual, *others) if each.is_failure]
        status = failures[0].status if failures else usual.status
        work = max(each.work for each in (usual, *others))
        return cls(usual, Outcome(status, work if work > CLEARLY * usual.work else usual.work))

    def allows(self, outcome):
        """A case that failed and now converges may take any work."""
        if outcome.is_failure != self.worst.is_failure and self.usual.is_failure:
            return True
        if outcome.is_failure and not self.worst.is_failure:
            return False
        return outcome.work < SLOWER * self.worst.work or outcome.work <= self.worst.work + 1

    def __str__(self):
        return str(self.usual) if self.worst == self.usual else f"{self.usual} {self.worst}"


@functools.cache
def read(name):
    pins = {}
    path = FOLDER / f"{name}.txt"
    for line in path.read_text().splitlines() if path.exists() else []:
        seed, *words = line.split()
        pins[int(seed)] = Pin(Outcome(words[0], int(words[1])), Outcome(words[-2], int(words[-1])))
    return pins


def write(name, pins):
    (FOLDER / f"{name}.txt").write_text("".join(f"{seed} {pin}\n" for seed, pin in pins.items()))


def outcome_with_other_rounding(name, cases, factor):
    return Outcome.of(SURVEYS[name].solve([rescaled(case, factor) for case in cases]))


def inaccuracy(name, trial):
    """What is untrue in a result, if anything."""
    if trial.converged and trial.excess > SURVEYS[name].allowance and not trial.assumes_zero:
        return f"converged with an error of {trial.excess:.2g} tolerances"
    if not trial.converged and trial.hope > HOPE:
        return f"failed with an error of {trial.hope:.2g} estimates"
    return None


def loss(name, seed, cases, trial):
    """How a result falls short of its pin, if it does so under every rounding that is tried.

    Another processor's rounding can tip a case near a limit, but seldom four times in a row.
    """
    pin = read(name)[seed]
    if pin.allows(Outcome.of(trial)):
        return None
    if any(pin.allows(outcome_with_other_rounding(name, cases, c)) for c in FURTHER_TRIES):
        return None
    return f"{Outcome.of(trial)}, but pinned as {pin}"
