"""Launches, passes and waits of the CuPy backend, counted on the host stand-in. No GPU runs.

python -m benchmarks.device_counts [--package FOLDER]
"""

import argparse
import sys


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--package", help="a folder with another release of xsketch")
    parser.add_argument("--list", action="store_true", help="list the launches by name")
    arguments = parser.parse_args()
    import tests  # noqa: F401  (ours, not that folder's)

    sys.path[:0] = [arguments.package] if arguments.package else []
    from tests.cases import counts
    from tests.libraries import CuPy

    gpu = CuPy(on_gpu=False)
    print("| Call | Products | Launches | Passes | Waits | Uploads |\n|" + " --- |" * 6)
    for title, (f, t, n) in counts.DEFAULT_RUNS.items():
        result, ledger = counts.counted(gpu, f, *counts.convection_diffusion(gpu, n), t=t)
        assert result.converged
        print(
            f"| {title} | {result.matvecs:,} | {ledger.launches.total():,} | {ledger.passes:,.0f} "
            f"| {len(ledger.waits)} | {ledger.uploads} |"
        )
        if arguments.list:
            print(f"{result.cycles} cycles:", dict(ledger.launches.most_common()))


if __name__ == "__main__":
    main()
