"""The command that measures ers. The targets and the measurements are in studies/.

python benchmarks.py            ers.sample on the paper's targets, beside its figures
python benchmarks.py --help     the paper's protocol, the ablation, the peers and the search
"""

import argparse

from studies.acceptance import Row, acceptance
from studies.protocol import PAPER_N, protocol
from studies.samplers import SAFE_SAMPLERS, SAMPLERS
from studies.targets import BENCHMARKS, TARGETS

QUICK = ["peakiness-20", "clutter-1d", "clutter-2d", "sine-2d"]
UNREFINED_N = 10_000  # for the ablation of the paper's method, which is slow without refinement

# Each mode, with what it measures and the options that it reads. Any other option is an error.
TABLE_OPTIONS = ["TARGET", "-n", "--keys", "--config"]  # Without a mode, we read these.
MODES = {
    "--full": ("the paper's protocol and its two plots, for all three samplers", TABLE_OPTIONS),
    "--ablation": ("take out each part of a sampler in turn", [*TABLE_OPTIONS, "--only"]),
    "--reach": ("how far each search finds a small mode", ["--keys", "--config"]),
    "--needles": ("how fine a needle each finds in a box", ["--keys", "--config"]),
    "--lost": ("how often Algorithm 2 misses a mode", ["--keys"]),
    "--shortfall": ("the draws that the envelope misses", ["-n", "--keys"]),
    "--liberties": ("ers.py with the choices of the authors' code", ["-n", "--keys"]),
    "--constants": ("ers.py with each constant varied", ["-n", "--keys"]),
    "--overhead": ("our cost beside plain rejection", ["-n"]),
    "--small-runs": ("many runs of 20 draws each", ["--keys"]),
    "--peers": ("time and memory beside other samplers", ["--keys"]),
    "--curved": ("bent ridges beside nautilus and emcee", ["TARGET", "-n", "--keys"]),
}
CONFIG_HELP = (
    "the sampler to measure. 'default' is ers.sample, 'published' is the paper's method alone "
    "(safeguards=False), and 'extended' is ers_extended.sample."
)


def count(text: str) -> int:
    if not (float(text) >= 1 and float(text).is_integer()):
        raise ValueError(text)
    return int(float(text))


def choose_rows(names: list[str], config: str | None, full: bool) -> list[tuple[str, str]]:
    """The pairs of a target and a sampler to measure."""
    configs = [config] if config else list(SAMPLERS) if full else ["default"]
    return [(name, each) for name in names or (BENCHMARKS if full else QUICK) for each in configs]


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Measure ers on the paper's targets.")
    parser.add_argument("names", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("-n", type=count, help=f"draws in a run ({PAPER_N:,})")
    parser.add_argument("--keys", type=count, help="runs of each row, one for each seed")
    parser.add_argument("--config", choices=SAMPLERS, help=CONFIG_HELP)
    parser.add_argument(
        "--only", type=count, nargs="+", help="the numbers of the parts for --ablation"
    )
    modes = parser.add_mutually_exclusive_group()
    for flag, (purpose, options) in MODES.items():
        text = f"{purpose} (takes {', '.join(options)})"
        modes.add_argument(flag, dest="mode", action="store_const", const=flag, help=text)
    modes.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    return parser


def find_mistake(args: argparse.Namespace) -> str:
    """Why these arguments do not go together, or "" if they do."""
    if unknown := set(args.names) - set(TARGETS):
        return f"no such target: {', '.join(sorted(unknown))}"
    given = {
        "TARGET": args.names,
        "-n": args.n,
        "--keys": args.keys,
        "--config": args.config,
        "--only": args.only,
    }
    options = MODES[args.mode][1] if args.mode else TABLE_OPTIONS
    for option, value in given.items():
        if value and option not in options:
            mode = args.mode or "the default table"
            return f"{mode} does not use {option}. It takes only {', '.join(options)}."
    if args.only:
        from studies.ablation import VARIANTS

        if max(args.only) > (most := len(VARIANTS[args.config or "default"])):
            return f"--only takes the numbers of this sampler's parts, from 1 to {most}."
    if args.mode == "--curved":
        from studies.curved import PLANAR

        if not set(args.names) <= set(PLANAR):
            return f"--curved takes only the unbounded targets in 2-D: {', '.join(PLANAR)}."
    return ""


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    args = parser.parse_args(argv)
    if mistake := find_mistake(args):
        parser.error(mistake)
    n = args.n or PAPER_N
    searches = [args.config] if args.config else SAFE_SAMPLERS
    # Each study is imported only if it runs, so that a timed child process loads no more than it
    # needs.
    if args.child:
        from studies.timing import child

        child(*args.child)
    elif args.mode == "--peers":
        from studies.timing import peers

        peers(args.keys or 3)
    elif args.mode == "--curved":
        from studies.curved import curved

        curved(args.names or ["banana", "rosenbrock", "ring"], n, args.keys or 1)
    elif args.mode == "--shortfall":
        from studies.shortfall import shortfall

        shortfall(n, args.keys or 5)
    elif args.mode == "--liberties":
        from studies.liberties import liberties

        liberties(n, args.keys or 3)
    elif args.mode == "--constants":
        from studies.constants import constants

        constants(n, args.keys or 1)
    elif args.mode == "--overhead":
        from studies.overhead import overhead

        overhead(n)
    elif args.mode == "--small-runs":
        from studies.small_runs import small_runs

        small_runs(args.keys or 50)
    elif args.mode == "--needles":
        from studies.search import needles

        needles(args.keys or 10, searches)
    elif args.mode == "--lost":
        from studies.search import lost_modes

        lost_modes(args.keys or 100)
    elif args.mode == "--reach":
        from studies.search import reach

        reach(args.keys or 20, searches)
    elif args.mode == "--ablation":
        from studies.ablation import ablation

        if args.config == "published":
            n = args.n or UNREFINED_N
        ablation(args.names, n, args.keys or 5, args.only, args.config or "default")
    elif args.mode == "--full":
        protocol(choose_rows(args.names, args.config, full=True), args.n, args.keys)
    else:
        pairs = choose_rows(args.names, args.config, full=False)
        acceptance([Row(name, config, n, args.keys or 1) for name, config in pairs])


if __name__ == "__main__":
    main()
