"""The speed benchmark: the default call against each peer at that peer's best settings.

    python -m benchmarks.speed [PROBLEM ...] [--rounds 3] [--retune]

The search for the peers' settings is long and takes much memory. So peers.json holds those that it
found on the machine of docs/performance.md. `--retune` searches only for the problems named, and
keeps each one's settings in the user's cache folder as soon as it has them.
"""

import argparse
import dataclasses
import json
import math
import statistics
import tempfile
from pathlib import Path

from benchmarks.peers import Arena, Contender
from benchmarks.race import header
from tests.cases.problems import PROBLEMS, cache_folder

MEAN_TARGET = 8


def has_gpu():
    try:
        import cupy
    except ImportError:
        return False
    return cupy.cuda.is_available()


def tuned_peers(name, arena, retune):
    path = cache_folder() / f"{name}-peers{'-with-slepc' * bool(arena.slepc)}.json"
    if retune:
        found = {peer: dataclasses.asdict(c) for peer, c in arena.best_peers().items() if c}
        path.write_text(json.dumps(found))
    shipped = json.loads(Path(__file__).with_name("peers.json").read_text())
    settings = json.loads(path.read_text()) if path.exists() else shipped[name]
    return {k: Contender(**own) for k, own in settings.items() if arena.slepc or k != "SLEPc"}


def race(name, problem, count, retune):
    """Median seconds of each contender, and the peers' settings."""
    with tempfile.TemporaryDirectory() as folder:
        arena = Arena(problem, folder)
        if not arena.slepc:
            print(f"SLEPc is absent for {name}: docs/performance.md lists its packages.")
        peers = tuned_peers(name, arena, retune)
        ours = {"xsketch": "xsketch", "without Numba": "xsketch-plain"}
        ours |= {"GPU": "xsketch-gpu"} if has_gpu() else {}
        contenders = {label: Contender(solver, problem.f) for label, solver in ours.items()} | peers
        rounds = [{k: arena.time(c) for k, c in contenders.items()} for _ in range(count)]
    return {k: statistics.median(times[k] for times in rounds) for k in contenders if rounds}, peers


def cell(seconds, contender=None):
    if seconds == math.inf:
        return "no valid result"
    return f"{seconds:.3g} s" + (f" ({contender})" if contender else "")


def table(names, rounds, retune=False):
    """Print a row for each problem, and return the speed-ups by title and peer."""
    header(
        "Problem", "xsketch", "SciPy", "SLEPc", "Speed-up", "Target", "No Numba", "Against SciPy"
    )
    ratios = {}
    for name in names:
        try:
            problem = PROBLEMS[name]()
        except FileNotFoundError as missing:
            print(f"Skipped {name}: {missing}.")
            continue
        times, peers = race(name, problem, rounds, retune)
        if not times:
            continue
        scipy, slepc = (times.get(peer, math.inf) for peer in ("SciPy", "SLEPc"))
        fastest = min(scipy, slepc)
        plain = times["without Numba"]
        ratio = fastest / times["xsketch"]
        ratios[problem.title, "SLEPc" if slepc < scipy else "SciPy"] = ratio
        print(
            f"| {problem.title} | {cell(times['xsketch'])} | {cell(scipy, peers.get('SciPy'))} "
            f"| {cell(slepc, peers.get('SLEPc'))} | {ratio:.1f} "
            f"| {problem.target} | {cell(plain)} | {scipy / plain:.1f} |",
            flush=True,
        )
        if "GPU" in times:
            gpu = times["GPU"]
            print(f"| {problem.title}, on the GPU | {cell(gpu)} | | | {fastest / gpu:.1f} | | | |")
    if len(ratios) == len(PROBLEMS) and min(ratios.values()) > 0:
        mean = statistics.geometric_mean(ratios.values())
        print(f"| geometric mean | | | | {mean:.1f} | {MEAN_TARGET} | | |")
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--retune", action="store_true", help="search the peers' settings again")
    arguments = parser.parse_args()
    table(arguments.problems or PROBLEMS, arguments.rounds, arguments.retune)


if __name__ == "__main__":
    main()
