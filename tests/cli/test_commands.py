import json

import pandas as pd
import pytest

from jaxpomdp.cli.main import run
from jaxpomdp.reporting import contents
from tests.helpers import run_python, simulated_stock


def test_the_package_and_help_load_nothing_heavy():
    script = (
        "import sys, jaxpomdp as jp; from jaxpomdp.cli.main import run; run(['--help']);"
        "assert 'jax' not in sys.modules;"
        "jp.solve, jp.harvest_pomdp, jp.simulate, jp.sweep; import jax; assert not jax.config.jax_enable_x64;"
        "assert not {'pandas', 'numpyro', 'matplotlib'} & set(sys.modules); [getattr(jp, name) for name in jp.__all__]"
    )
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr
    assert "advise" in result.stdout


def test_advise_without_a_file_says_that_the_stock_is_simulated(tmp_path, capsys):
    assert run(["advise", "--no-precautionary", "--out", str(tmp_path), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["year"] == 2025
    assert 0 < result["quota"] < result["estimate"]
    assert result["lower"] <= result["upper"]
    assert "simulated" in result["warnings"][0]
    assert {path.name for path in tmp_path.glob("[!.]*")} == {*contents.of_advice("surveyed"), "settings.toml"}


@pytest.mark.slow
def test_advise_prints_text_and_keeps_names_harmless(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated_stock(name="../[red]x").to_csv("stock.csv", index=False)
    assert run(["advise", "stock.csv", "--no-precautionary"]) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("../[red]x", "Quota for 2020", "proven to earn at least 99", "TAC"))
    assert len(list(tmp_path.glob("advice/*/report.html"))) == 1


@pytest.mark.slow
def test_sweep_writes_a_table_and_a_plot(tmp_path, capsys):
    arguments = (
        f"sweep --growth logistic r=0.75 K=1 sigma_g=0.05,0.15 sigma_m=0,0.2 --points 16 --out {tmp_path} --json"
    )
    assert run(arguments.split()) == 0
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert len(json.loads(capsys.readouterr().out)["members"]) == len(table) == 4
    assert table["lower"].idxmax() == 0
    assert table["lower"].idxmin() == 3
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("advise absent.csv", "absent.csv: No such file"),
        ("advise two.csv", "2 stocks; choose one with --stock"),
        ("advise two.csv --stock c", "unknown stock 'c'"),
        ("advise --discount 1", "discount is 1"),
        ("advise --sigma-m high", "--sigma-m"),
        ("advise --growth x", "unknown growth 'x'"),
        ("advise --out two.csv/x", "is a file"),
        ("advize", "advize"),
        ("sweep r=1 K=1 sigma_g=0.1 sigma_m=0.1 q=2", "unknown parameter q=2"),
        ("sweep r=1 K=1 sigma_g=0.1 sigma_m=", "sigma_m has an empty list"),
        ("sweep r=1 K=1 sigma_g=0.1", "no value for sigma_m"),
    ],
)
def test_bad_input_gives_one_line_and_status_two(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.concat([simulated_stock(name="a"), simulated_stock(name="b")]).to_csv("two.csv", index=False)
    assert run(arguments.split()) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert output.err.count("\n") == 1
    assert message in output.err
