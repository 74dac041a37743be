"""The speed benchmark: the default call against each peer at that peer's best settings.

    python -m benchmarks.speed [PROBLEM ...] [--rounds 3] [--retune]

The search for the peers' settings is slow, so its result is kept in the user's cache folder.
"""

import argparse
import dataclasses
import json
import math
import statistics
import tempfile

from benchmarks.peers import Arena, Contender
from tests.cases.problems import PROBLEMS, cache_folder


def has_gpu():
    try:
        import cupy
    except ImportError:
        return False
    return cupy.cuda.is_available()


def tuned_peers(name, arena, retune):
    path = cache_folder() / f"{name}-peers{'-with-slepc' * bool(arena.slepc)}.json"
    if retune or not path.exists():
        found = {peer: dataclasses.asdict(c) for peer, c in arena.best_peers().items() if c}
        path.write_text(json.dumps(found))
    return {peer: Contender(**fields) for peer, fields in json.loads(path.read_text()).items()}


def race(name, problem, arguments):
    """Median seconds of each contender, and the peers' settings."""
    with tempfile.TemporaryDirectory() as folder:
        arena = Arena(problem, folder)
        if not arena.slepc:
            print(f"SLEPc is absent for {name}: install python3-slepc4py-real and -complex.")
        peers = tuned_peers(name, arena, arguments.retune)
        ours = {"xsketch": "xsketch", "without Numba": "xsketch-plain"}
        ours |= {"GPU": "xsketch-gpu"} if has_gpu() else {}
        contenders = {label: Contender(solver, problem.f) for label, solver in ours.items()} | peers
        rounds = [
            {k: arena.time(c) for k, c in contenders.items()} for _ in range(arguments.rounds)
        ]
    return {k: statistics.median(times[k] for times in rounds) for k in contenders if rounds}, peers


def cell(seconds, contender=None):
    if seconds == math.inf:
        return "no valid result"
    return f"{seconds:.3g} s" + (f" ({contender})" if contender else "")


def draw(speed_ups, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh(list(speed_ups), list(speed_ups.values()), color="#2a78b5", height=0.6)
    ax.bar_label(bars, fmt="%.1f", padding=4)
    ax.axvline(1, color="0.3", linewidth=1, linestyle="--", zorder=0)
    ax.invert_yaxis()
    ax.set_xlabel("times faster than the faster of SciPy and SLEPc (dashed: equal)")
    ax.margins(x=0.1)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--retune", action="store_true", help="search the peers' settings again")
    parser.add_argument("--chart", metavar="FILE", help="save a bar chart of the speed-ups")
    arguments = parser.parse_args()

    print("| Problem | xsketch | SciPy | SLEPc | Speed-up | Target | No Numba | Against SciPy |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    ratios = {}
    for name in arguments.problems or PROBLEMS:
        try:
            problem = PROBLEMS[name]()
        except FileNotFoundError as missing:
            print(f"Skipped {name}: {missing}.")
            continue
        times, peers = race(name, problem, arguments)
        if not times:
            continue
        scipy, slepc = (times.get(peer, math.inf) for peer in ("SciPy", "SLEPc"))
        fastest, plain = min(scipy, slepc), times["without Numba"]
        ratios[problem.title] = fastest / times["xsketch"]
        print(
            f"| {problem.title} | {cell(times['xsketch'])} | {cell(scipy, peers.get('SciPy'))} "
            f"| {cell(slepc, peers.get('SLEPc'))} | {ratios[problem.title]:.1f} "
            f"| {problem.target} | {cell(plain)} | {scipy / plain:.1f} |",
            flush=True,
        )
        if "GPU" in times:
            gpu = times["GPU"]
            print(f"| {problem.title}, on the GPU | {cell(gpu)} | | | {fastest / gpu:.1f} | | | |")
    if ratios and min(ratios.values()) > 0:
        print(
            f"| geometric mean | | | | {statistics.geometric_mean(ratios.values()):.1f} | 5 | | |"
        )
    if arguments.chart:
        draw(ratios, arguments.chart)


if __name__ == "__main__":
    main()
