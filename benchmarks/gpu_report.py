"""For a GPU's owner: the tests, each kernel, and the default call, in one report to send us.

python -m benchmarks.gpu_report [--output gpu_report.md]
"""

import argparse
import functools
import importlib.metadata
import os
import platform
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import xsketch

#: The rows of the basis in a kernel's trial.
ROWS = 12
#: It needs the driver, NVRTC and cuSPARSE.
CHECK = "import cupy, cupyx.scipy.sparse as sp; (sp.identity(2, format='csr') @ cupy.ones(2)).get()"


def seconds(cupy, call, repeats):
    """The least of three rounds, after a call that compiles."""
    call()
    rounds = []
    for _ in range(3):
        cupy.cuda.Device().synchronize()
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        cupy.cuda.Device().synchronize()
        rounds.append((time.perf_counter() - start) / repeats)
    return min(rounds)


def kernel_row(cupy, variant, length, bandwidth):
    from xsketch._backends.cuda import guard
    from xsketch._backends.cuda.cupy_backend import CupyBackend
    from xsketch._backends.cuda.kernel_backend import KernelBackend
    from xsketch._backends.cuda.trials import Trials

    own = guard.with_only(KernelBackend, variant, most_blocks=0)
    plain = CupyBackend(cupy.empty(0), variant.dtype)
    roundings = guard.disagreement(own, variant, min(length, 300_007), ROWS)

    def timing():
        trials = [Trials(b, guard.to_device, length, ROWS).of(variant) for b in (own, plain)]
        fast, slow = (seconds(cupy, trial.run, 5) for trial in trials)
        share = f"{trials[0].nbytes / fast / bandwidth:.0%}" if trials[0].nbytes else ""
        return f"{fast * 1e6:,.0f} | {slow / fast:.1f} | {share}"

    verdict = "agrees" if roundings <= guard.ROUNDINGS else "DIFFERS"
    return f"{verdict} ({roundings:.2g} eps) | {attempt(timing)}"


def call_row(cupy, f, t, n):
    import cupyx.scipy.sparse

    A = xsketch.gallery.convection_diffusion(n)
    b = np.ones(n * n)
    inputs = (A, b), (cupyx.scipy.sparse.csr_matrix(A), cupy.asarray(b))
    calls = [functools.partial(xsketch.funm_multiply, f, *own, t=t) for own in inputs]
    (host, device) = (call() for call in calls)
    (slow, fast) = (seconds(cupy, c, 1) for c in calls)
    gap = np.linalg.norm(device.x.get() - host.x) / np.linalg.norm(host.x)
    return (
        f"{fast:.3g} s, {device.matvecs} products | {slow:.3g} s, {host.matvecs} products "
        f"| {slow / fast:.2g} | {gap:.0e}"
    )


def attempt(row, *arguments):
    """One failure must not cost the rest of the report."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            text = row(*arguments)
        except Exception as error:
            text = f"FAILS: {type(error).__name__}: {error}"
    return " ".join(" ".join([text, *(f"WARNS: {each.message}" for each in caught)]).split())


def measurements(cupy, length=1 << 20, sides=(100, 500), dtypes="fdFD"):
    from xsketch._backends.cuda.sources import variants

    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    yield f"Device: {name}; CuPy {cupy.__version__}; CUDA {cupy.cuda.runtime.runtimeGetVersion()}."
    source, target = cupy.zeros((2, ROWS * length))
    bandwidth = 2 * source.nbytes / seconds(cupy, lambda: target.__setitem__(..., source), 5)
    yield f"A copy moves {bandwidth / 1e9:.0f} GB/s. Trials have {ROWS} rows of length {length:,}."
    yield "\n| Kernel | dtype | Result | µs | Speed-up over the Array API | Of the copy's rate |"
    yield "|" + " --- |" * 6
    for variant in (each for dtype in dtypes for each in variants(np.dtype(dtype))):
        title = variant.name + ", real A" * variant.has_real_entries
        title += ", int64" * variant.has_wide_indices + ", double x" * variant.has_wide_outputs
        row = attempt(kernel_row, cupy, variant, length, bandwidth)
        yield f"| {title} | {variant.dtype} | {row} |"
    yield "\n| Convection-diffusion | Device | CPU | Speed-up | Difference |\n|" + " --- |" * 5
    for n in sides:
        for f, t in (("invsqrt", 1), ("exp", -0.05)):
            yield f"| {f}, N = {n * n:,} | {attempt(call_row, cupy, f, t, n)} |"


def report():
    names = ("xsketch", "numpy", "scipy", "array-api-compat")
    yield ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    yield f"Python {platform.python_version()} on {platform.platform()}, {os.cpu_count()} cores."
    for selection in (["gpu_tests"], ["tests", "-k", "cupy and not stand_in and not stand-in"]):
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-q", "--sweeps", "--tb=short", *selection],
            env=os.environ | {"XSKETCH_REQUIRE_GPU": "1"},
            cwd=Path(__file__).parents[1],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        shown = done.stdout.splitlines()[-200 if done.returncode else -1 :]
        yield "\n".join(["```", f"pytest {selection[0]}", *shown, "```"])
    import cupy  # only now, since a GPU may serve one process at a time

    yield from measurements(cupy)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("gpu_report.md"))
    arguments = parser.parse_args()
    check = subprocess.run([sys.executable, "-c", CHECK], capture_output=True, text=True)
    if check.returncode:
        sys.exit(f"This needs a GPU, CuPy and the CUDA toolkit: {check.stderr.splitlines()[-1]}")
    with arguments.output.open("w", encoding="utf-8") as file:
        for line in report():
            print(line, flush=True)
            print(line, file=file, flush=True)
    print(f"\nPlease send us {arguments.output}.")


if __name__ == "__main__":
    main()
