"""Optimise policies through simulators: walleye, three species, the headline POMDP, and data-limited stocks."""

import argparse
from pathlib import Path

from experiments import common, reference_data
from experiments.simulators import data_limited, scores

_PARTS = [*scores.CASES, "data-limited"]


def study(arguments: argparse.Namespace) -> None:
    (arguments.out / "cases").mkdir(exist_ok=True)
    if names := [name for name in arguments.only if name in scores.CASES]:
        scores.study(arguments, names)
    if "data-limited" in arguments.only:
        data_limited.study(arguments)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.simulators", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5], help="of each network")
    parser.add_argument("--steps", type=int, help="of each network's search, in place of the default")
    parser.add_argument("--memory", type=int, default=16, help="each network's units of memory")
    parser.add_argument("--procedure-steps", type=int, default=2000, help="of the search for the procedure")
    parser.add_argument("--replicates", type=int, default=2000, help="of each of the procedure's closed loops")
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
