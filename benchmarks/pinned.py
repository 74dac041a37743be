"""Run the pinned surveys whole: is any result wrong, newly failing or much slower?

python -m benchmarks.pinned [--write] [SURVEY ...]
"""

import argparse
import multiprocessing
import os
import sys
from typing import NamedTuple

from tests.cases import applications, extended, pins
from tests.cases.pins import Outcome, Pin
from tests.cases.surveys import SURVEYS, from_cache


class Row(NamedTuple):
    outcome: Outcome
    faults: list[str]
    #: To be written.
    pin: Pin | None


def examine(name, seed, is_writing):
    cases = SURVEYS[name].make(seed, from_cache)
    trial = SURVEYS[name].solve(cases)
    outcome = Outcome.of(trial)
    faults = [pins.inaccuracy(name, trial)]
    known = pins.read(name).get(seed)
    pin = known
    if not is_writing:
        faults.append(pins.loss(name, seed, cases, trial))
    elif known is None or known.usual != outcome:
        others = [pins.outcome_with_other_rounding(name, cases, c) for c in pins.OTHER_ROUNDINGS]
        pin = Pin.of(outcome, others)
    return Row(outcome, [f"{name}, {trial.label}: {fault}" for fault in faults if fault], pin)


def summary(name, rows):
    known = pins.read(name)
    pairs = [(row.outcome, known[seed].usual) for seed, row in rows.items() if seed in known]
    columns = [
        name,
        len(rows),
        sum(not row.outcome.is_failure for row in rows.values()),
        sum(not before.is_failure for _, before in pairs),
        sum(row.outcome.work for row in rows.values()),
        sum(before.work for _, before in pairs),
        sum(now != before for now, before in pairs),
    ]
    return f"| {' | '.join(map(str, columns))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("surveys", nargs="*", metavar="SURVEY", help=", ".join(SURVEYS))
    parser.add_argument("--write", action="store_true", help="pin the present outcomes")
    arguments = parser.parse_args()
    if unknown := set(arguments.surveys) - set(SURVEYS):
        parser.error(f"no survey is named {min(unknown)}")
    if not extended.IS_AVAILABLE:
        parser.error("the references need a numpy.longdouble that is wider than double")
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"  # one worker a core

    print("| Survey | Cases | Converged | As pinned | Work | As pinned | Cases changed |")
    print("|" + " --- |" * 7)
    faults = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in arguments.surveys or SURVEYS:
            seeds = SURVEYS[name].seeds
            tasks = [(name, seed, arguments.write) for seed in seeds]
            rows = dict(zip(seeds, pool.starmap(examine, tasks, applications.GROUP), strict=True))
            print(summary(name, rows), flush=True)
            faults += [fault for row in rows.values() for fault in row.faults]
            if arguments.write:
                pins.write(name, {seed: row.pin for seed, row in rows.items()})
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
