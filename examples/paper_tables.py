"""What the paper's three experiments share: nine methods, a stopping rule, a table, a figure."""

import argparse
import os
import statistics
import time
from pathlib import Path

import numpy as np

import xsketch

TOLERANCE = 1e-7


def methods(m, keep=0):
    named = {
        "Arn": xsketch.Arnoldi(m, keep=keep),
        "sArn": xsketch.SketchedArnoldi(m, keep=keep),
        "sHmArn": xsketch.SketchedArnoldi(m, harmonic=True, keep=keep),
    }
    for prefix, harmonic in (("adaArn", False), ("adaHmArn", True)):
        for t in (2, 1, 0):
            named[f"{prefix}-{t}"] = xsketch.AdaptiveArnoldi(
                m, truncation=t, harmonic=harmonic, keep=keep
            )
    return named


def thick_methods(m):
    named = methods(m, keep=5)
    return {f"{name}, keep=5": named[name] for name in ("sArn", "adaArn-2", "adaArn-1", "adaArn-0")}


def run_to_true_error(f, A, b, reference, method, seed):
    """Whole cycles until the true error is below the tolerance, as in the paper."""

    def error(x):
        return np.linalg.norm(x - reference) / np.linalg.norm(reference)

    begin = time.perf_counter()
    result = xsketch.funm_multiply(
        f,
        A,
        b,
        method=method,
        rtol=0,
        rng=seed,
        max_matvecs=10_000,
        callback=lambda iterate: error(iterate.x) < TOLERANCE,
    )
    seconds = time.perf_counter() - begin
    # The paper counts steps: a step with Q^2 is one product, and the leading product is none.
    steps = (result.matvecs - (f != "invsqrt")) // (2 if f == "sign" else 1)
    return result, (error(result.x), seconds, result.cycles, steps, result.max_dimension)


def medians(f, A, b, reference, method, seeds):
    """The first seed's result, and the median error, time, cycles, steps and dimension."""
    results, rows = zip(
        *(run_to_true_error(f, A, b, reference, method, s) for s in range(seeds)), strict=True
    )
    return results[0], [statistics.median_low(column) for column in zip(*rows, strict=True)]


def parser(description, m):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--m", type=int, default=m, help="the restart length")
    parser.add_argument("--seeds", type=int, default=1, help="report medians over so many sketches")
    parser.add_argument(
        "--figure", metavar="FILE", help="save the convergence plots (extra `plot`)"
    )
    return parser


def data_file(name):
    """The file of that name in the folder that XSKETCH_DATA names, or None."""
    path = Path(os.environ.get("XSKETCH_DATA", "")) / name
    return path if "XSKETCH_DATA" in os.environ and path.exists() else None


def experiment(f, A, b, arguments, reference_file=None):
    if reference_file:
        reference = np.load(reference_file)
    else:
        print("The reference is the default method's result at rtol=1e-10.\n")
        reference = xsketch.funm_multiply(f, A, b, rtol=1e-10).x
    print("| Method | Error | Time (s) | Cycles | Steps | Dimension |")
    print("| --- | --- | --- | --- | --- | --- |")
    results = {}
    for name, method in (methods(arguments.m) | thick_methods(arguments.m)).items():
        results[name], (error, seconds, *counts) = medians(
            f, A, b, reference, method, arguments.seeds
        )
        print(
            f"| {name} | {error:.1e} | {seconds:.2f} | {' | '.join(map(str, counts))} |", flush=True
        )
        assert error < TOLERANCE
    if arguments.figure:
        draw(results, arguments.figure)


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    xsketch.plot.convergence({k: r for k, r in results.items() if "keep" not in k}, ax=left)
    colours = {line.get_label(): line.get_color() for line in left.lines}
    thick = [name for name in results if "keep" in name]
    pairs = [label for name in thick for label in (name.split(",")[0], name)]
    xsketch.plot.convergence({label: results[label] for label in pairs}, ax=right)
    for line in right.lines:
        name, _, keeps = line.get_label().partition(",")
        line.set(color=colours[name], linestyle="-" if keeps else ":")
    for ax in (left, right):
        ax.legend(frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    left.set_title("The nine methods")
    right.set(title="With and without thick restart", ylabel="")
    figure.savefig(path, dpi=90)
