"""Run the benchmarks, and print their table in Markdown."""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jaxpomdp as jp
from experiments import reference_data
from experiments.benchmarks import (
    batches,
    closed_loop,
    ducks,
    graphs,
    growth,
    headline,
    index_fits,
    learning,
    many_stocks,
    model_files,
    planning,
    ppo,
    precautionary,
    schedules,
    sizes,
    waiting,
)
from experiments.benchmarks.measure import Row, in_fresh_process, machine

# Used where APPL is not at hand: its run of 1,200 s on one core of the machine in docs/performance.md.
RECORDED_PEER = {"lower": 3.33433, "upper": 3.35796, "initialising": 322.0, "seconds": 1200.0}


def _peer(arguments: argparse.Namespace) -> dict[str, Any]:
    saved = arguments.out / "appl.json"
    if arguments.pomdpsol and arguments.peer_seconds > 0:
        saved.write_text(json.dumps(in_fresh_process(headline.run_peer, arguments.pomdpsol, arguments.peer_seconds)))
    elif saved.exists():
        print(f"APPL was not run; its figures are those saved in {saved}.")
    else:
        print("APPL was not run on the headline problem (see --pomdpsol); ratios are to a recorded run.")
        return RECORDED_PEER
    return dict(json.loads(saved.read_text()))


def main() -> None:
    # JAX is only started in fresh processes, since a GPU or TPU serves one process at a time.
    groups: dict[str, Callable[[], Iterable[Row]]] = {
        "headline": lambda: headline.rows(peer),
        "waiting": lambda: waiting.rows(arguments.data),
        "growth": lambda: growth.rows(arguments.data),
        "precautionary": lambda: precautionary.rows(arguments.data),
        "sizes": sizes.rows,
        "batches": batches.rows,
        "schedules": schedules.rows,
        "stocks": lambda: many_stocks.rows(peer, arguments.data / "ram"),
        "indices": lambda: index_fits.rows(arguments.data, arguments.rscript),
        "closed-loop": closed_loop.rows,
        "ppo": lambda: ppo.rows(arguments.ppo_python),
        "learning": learning.rows,
        "planning": lambda: planning.rows(arguments.data),
        "graphs": lambda: graphs.rows(arguments.data),
        "mallard": ducks.rows,
        "mallard-study": lambda: ducks.study_rows(arguments.out / "mallard"),
        "files": lambda: model_files.rows(arguments.data / "models", arguments.pomdpsol),
    }
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("--pomdpsol", help="the path of APPL's solver")
    parser.add_argument("--rscript", help="the path of Rscript, in an installation of R that has JABBA")
    parser.add_argument("--ppo-python", help="the path of a Python that has jaxpomdp, Gymnasium and Stable-Baselines3")
    parser.add_argument(
        "--peer-seconds", type=float, default=1200, help="of APPL on the headline problem; 0 to skip that run"
    )
    parser.add_argument("--only", nargs="+", choices=list(groups), default=list(groups))
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    peer = _peer(arguments)
    print(f"jaxpomdp {jp.__version__} on {in_fresh_process(machine)['name']}\n")
    print("| Measure | Result | Target | Met |\n|---|---|---|---|")
    for group in arguments.only:
        for row in groups[group]():
            print(
                f"| {row.measure} | {row.result} | {row.target} | {({None: '', True: 'yes', False: 'no'})[row.met]} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
