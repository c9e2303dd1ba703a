"""The command that measures ers. The targets and the measurements are in studies/.

python benchmarks.py            both samplers on the paper's targets, beside its figures
python benchmarks.py --help     the paper's protocol, the ablation, the peers and the search
"""

import argparse

from studies.acceptance import acceptance, measure
from studies.targets import BENCHMARKS, HARD, Benchmark, clutter, energy_test, peakiness, sine

__all__ = ["BENCHMARKS", "Benchmark", "clutter", "energy_test", "measure", "peakiness", "sine"]

QUICK = ["peakiness-20", "clutter-1d", "clutter-2d", "sine-2d"]
# The published method is slow on these, or cannot trace them, so it must be asked for.
SLOW_AS_PUBLISHED = {*HARD, *(f"sine-{dim}d" for dim in range(3, 8))}


def count(text: str) -> int:
    if not (float(text) >= 1 and float(text).is_integer()):
        raise ValueError(text)
    return int(float(text))


def choose_rows(names: list[str], config: str | None, full: bool) -> list[tuple[str, str]]:
    """The pairs of a target and a sampler to measure. The paper's method comes first."""
    rows = []
    for name in names or (BENCHMARKS if full else QUICK):
        if not config and (full or name not in SLOW_AS_PUBLISHED):
            rows.append((name, "published"))
        rows.append((name, config or "default"))
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Measure ers on the paper's targets.")
    parser.add_argument("names", nargs="*", metavar="TARGET", help=", ".join(BENCHMARKS | HARD))
    parser.add_argument("-n", type=count, default=100_000, help="draws in a run (100,000)")
    parser.add_argument("--keys", type=count, help="runs of each row")
    parser.add_argument(
        "--config",
        choices=["default", "paper", "published"],
        help="measure only ers.sample, ers.sample with ers.PAPER, or ers.sample_as_published",
    )
    parser.add_argument("--only", type=count, nargs="+", help="the departures to take out")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--full", action="store_true", help="the paper's protocol, for both samplers")
    mode.add_argument("--ablation", action="store_true", help="take out each departure in turn")
    mode.add_argument("--reach", action="store_true", help="how far the search finds a small mode")
    mode.add_argument("--needles", action="store_true", help="how fine a needle it finds in a box")
    mode.add_argument("--lost", action="store_true", help="how often Algorithm 2 misses a mode")
    mode.add_argument("--shortfall", action="store_true", help="the draws that the envelope misses")
    mode.add_argument("--liberties", action="store_true", help="Part I without a liberty or two")
    mode.add_argument("--constants", action="store_true", help="Part I with each constant varied")
    mode.add_argument("--overhead", action="store_true", help="our cost beside plain rejection")
    mode.add_argument("--small-runs", action="store_true", help="many runs of 20 draws each")
    mode.add_argument("--peers", action="store_true", help="time and memory beside other samplers")
    mode.add_argument("--curved", action="store_true", help="bent ridges beside nautilus and emcee")
    mode.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    if unknown := set(args.names) - {*BENCHMARKS, *HARD}:
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if args.child:
        from studies.timing import child

        child(*args.child)
    elif args.peers:
        from studies.timing import peers

        peers(args.keys or 3)
    elif args.curved:
        from studies.curved import curved

        curved(args.names or ["banana", "rosenbrock", "ring"], args.n, args.keys or 1)
    elif args.shortfall:
        from studies.shortfall import shortfall

        shortfall(args.n, args.keys or 5)
    elif args.liberties:
        from studies.liberties import liberties

        liberties(args.n, args.keys or 3)
    elif args.constants:
        from studies.constants import constants

        constants(args.n, args.keys or 1)
    elif args.overhead:
        from studies.overhead import overhead

        overhead(args.n)
    elif args.small_runs:
        from studies.small_runs import small_runs

        small_runs(args.keys or 50)
    elif args.needles:
        from studies.search import needles

        needles(args.keys or 10)
    elif args.lost:
        from studies.search import lost_modes

        lost_modes(args.keys or 100)
    elif args.reach:
        from studies.search import reach

        reach(args.keys or 20, scouting=args.config != "paper")
    elif args.ablation:
        from studies.ablation import ablation

        ablation(args.names, args.n, args.keys or 5, args.only)
    else:
        rows = choose_rows(args.names, args.config, args.full)
        acceptance(rows, args.n, args.keys or (10 if args.full else 1))


if __name__ == "__main__":
    main()
