"""Find the precautionary rule's constants, and judge it on stocks that the search never saw."""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import jaxpomdp as jp
from experiments import common, reference_data, wklife
from experiments.default_rule import real, search, simulated
from experiments.real_status import real_stocks
from jaxpomdp.numerics.threads import in_threads

_STEADINESS_STRIDE = 8  # Every eighth real stock is advised on again and again.


def _kept(arguments: argparse.Namespace, name: str, make: Callable[[], pd.DataFrame], *inputs: Any) -> pd.DataFrame:
    """So that a stopped study can resume."""
    if not (path := common.case_path(arguments.out, name, *inputs)).exists():
        common.save_table(make(), path, show=False)
    return pd.read_csv(path)


def _search(arguments: argparse.Namespace) -> None:
    def after_round(constants: dict[str, float], number: int) -> dict[Any, float]:
        inputs = constants, number, arguments.stocks, arguments.steps
        return _kept(arguments, "round", lambda: pd.DataFrame([search.improved(*inputs)]), inputs).iloc[0].to_dict()

    by_round = list(itertools.accumulate(range(arguments.rounds), after_round, initial=search.START))
    columns = {f"round_{number}": found for number, found in enumerate(by_round)}
    table = pd.DataFrame(
        columns | {"adopted": search.adopted(by_round[-1]), "in_use": jp.PrecautionaryRule().constants}
    )
    common.save_table(table.rename_axis("constant").reset_index(), arguments.out / "constants.csv")


def _simulated(arguments: argparse.Namespace) -> None:
    """With the constants that are in use."""
    if not (
        path := common.case_path(arguments.out, "network", arguments.network_steps).with_suffix(".jaxpomdp")
    ).exists():
        jp.save(search.network(arguments.network_steps), path)
    rivals = {"network": jp.load(path), "percentile rule": jp.percentile_rule(), "no fishing": jp.ConstantCatch(0)}
    constants = jp.PrecautionaryRule().constants

    def tried(name: str, truth: Any, count: int, seed: int, is_wide: bool = False) -> pd.DataFrame:
        procedures, sizes = simulated.rules(constants, is_wide) | rivals, (count, simulated.FRESH_SEED + seed)
        return _kept(arguments, name, lambda: simulated.tried(truth, procedures, *sizes), sizes, path.name)

    families = {"default": jp.StockFamily(), "wide": jp.StockFamily("wide")}
    tables = {name: tried(name, family, arguments.replicates, 0, name == "wide") for name, family in families.items()}
    common.save_table(pd.concat(tables, names=["family"]).reset_index("family"), arguments.out / "families.csv")

    def case(one: tuple[int, Any, str]) -> pd.DataFrame:
        seed, stock, history = one
        table = tried(
            f"{stock.stock}-{history}", wklife.operating_model(stock, history), arguments.replicates // 20, seed
        )
        return table.assign(stock=stock.stock, history=history)

    cases = pd.concat(in_threads(case, list(wklife.all_cases(arguments.data / "wklife"))))
    common.save_table(cases, arguments.out / "nine-stocks-cases.csv", show=False)
    common.save_table(simulated.over_cases(cases), arguments.out / "nine-stocks.csv")


def _advice(arguments: argparse.Namespace) -> None:
    """The whole of `advise`, with its full fit and its limit on risk, beside the quick form of its rule."""
    both = {"advice": jp.AdviceProcedure(interval=2), simulated.RULE: jp.PrecautionaryRule(interval=2)}
    sizes = arguments.advice_replicates, simulated.FRESH_SEED, arguments.advice_years
    table = _kept(arguments, "advice", lambda: simulated.tried(jp.StockFamily(), both, *sizes), sizes)
    common.save_table(table, arguments.out / "advice.csv")


def _real(arguments: argparse.Namespace) -> None:
    stocks = real_stocks(arguments.data)
    common.save_table(real.likeness(stocks), arguments.out / "likeness.csv")
    quotas = _kept(arguments, "real", lambda: real.first_quotas(stocks), arguments.data)
    common.save_table(quotas, arguments.out / "real-stocks.csv", show=False)
    common.save_table(real.by_status(quotas), arguments.out / "by-status.csv")
    steady = _kept(arguments, "steadiness", lambda: real.steadiness(stocks[::_STEADINESS_STRIDE]), arguments.data)
    common.save_table(steady, arguments.out / "steadiness.csv")


_PARTS = {"search": _search, "simulated": _simulated, "advice": _advice, "real": _real}


def study(arguments: argparse.Namespace) -> None:
    (arguments.out / "cases").mkdir(exist_ok=True)
    for part in arguments.only:
        _PARTS[part](arguments)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.default_rule", description=__doc__)
    parser.add_argument("--data", type=Path, default=reference_data.default_folder(), help=reference_data.HELP)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=list(_PARTS))
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--stocks", type=int, default=2048, help="of each round")
    parser.add_argument("--steps", type=int, default=300, help="of each round")
    parser.add_argument("--network-steps", type=int, default=700)
    parser.add_argument("--replicates", type=int, default=1000, help="of each family; a twentieth for each other case")
    parser.add_argument("--advice-replicates", type=int, default=10)
    parser.add_argument("--advice-years", type=int, default=30)
    common.run(study, parser, argv)


if __name__ == "__main__":
    main()
