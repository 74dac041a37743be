"""Two calls in one process: checked against a reference, then timed in turn."""

import argparse
import importlib.util
import statistics
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import xsketch

BASELINE = "a checkout of another version of xsketch"


class Race(NamedTuple):
    title: str
    ours: Any
    peer_name: str
    peer: Any
    reference: Any
    #: The largest relative error of a column that counts, for both.
    accuracy: float
    #: The least ratio of the peer's time to ours.
    target: float


def ours(f, A, b, library=xsketch, **options):
    return lambda: library.funm_multiply(f, A, b, **options).x


def error(x, reference):
    reference = reference[:, 0] if x.ndim < reference.ndim else reference
    return float(np.max(np.linalg.norm(x - reference, axis=0) / np.linalg.norm(reference, axis=0)))


def seconds(call):
    """The mean over a twentieth of a second, after the other's threads have stopped spinning."""
    time.sleep(0.1)
    start = time.perf_counter()
    count = 0
    while (elapsed := time.perf_counter() - start) < 0.05:
        call()
        count += 1
    return elapsed / count


def ms(duration):
    return f"{1e3 * duration:.3g} ms" if duration < 0.9995 else f"{duration:.3g} s"


def load_baseline(folder):
    if not (path := Path(folder, "xsketch/__init__.py")).is_file():
        raise argparse.ArgumentTypeError(f"{folder} is not {BASELINE}")
    spec = importlib.util.spec_from_file_location("baseline", path)
    module = sys.modules["baseline"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def header(*titles):
    print(f"\n| {' | '.join(titles)} |\n|{' --- |' * len(titles)}")


def medians(calls, rounds):
    times = [[seconds(call) for call in calls] for _ in range(rounds)]
    return map(statistics.median, zip(*times, strict=True))


def table(races, rounds):
    """Print a row for each race, and return the speed-ups by title and peer."""
    header("Job", "xsketch", "Peer", "Speed-up", "Target")
    speed_ups = {}
    for race in races:
        calls = (race.ours, race.peer)
        errors = [error(call(), race.reference) for call in calls]
        if not max(errors) <= race.accuracy:
            print(f"| {race.title} | error {errors[0]:.0e} | error {errors[1]:.0e} | | |")
            continue
        own, other = medians(calls, rounds)
        speed_ups[race.title, race.peer_name] = other / own
        print(
            f"| {race.title} | {ms(own)} | {race.peer_name}, {ms(other)} "
            f"| {other / own:.2f} | {race.target:g} |",
            flush=True,
        )
    return speed_ups
