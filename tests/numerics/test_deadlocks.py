"""Work that runs one program in as many threads as XLA has. Each case has its own process, so a deadlock fails it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

THIRTY_INDICES = Path(__file__).parents[1] / "assessment" / "inputs" / "thirty-indices.csv"
# XLA has a thread for each core that the process may use, and the fewer they are, the sooner all of them wait.
PREAMBLE = """
import json, os, sys
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import numpy as np
import jaxpomdp as jp
jp.configure()
"""


def result_of(program, *arguments, seconds):
    command = [sys.executable, "-c", PREAMBLE + program, *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.slow
def test_thirty_indices_are_fitted():
    """So many indices tell the stock's trend almost exactly, so each one's error is its scatter about their mean."""
    program = "fit = jp.fit(sys.argv[1], priors={'wild_share': 'off'})\n"
    program += "print(json.dumps([bool(fit.converged), fit.to_frame().to_dict('list')]))"
    converged, columns = result_of(program, THIRTY_INDICES, seconds=400)
    log_index = np.log(pd.read_csv(THIRTY_INDICES).filter(like="index").to_numpy())
    residuals = log_index - log_index.mean(0) - log_index.mean(1, keepdims=True) + log_index.mean()
    fitted = pd.DataFrame(columns).set_index("parameter")["mean"]
    assert converged
    np.testing.assert_allclose([fitted[f"tau_{i}"] for i in range(30)], residuals.std(0, ddof=1), rtol=0.15)


def test_passive_policies_for_many_dense_models_are_solved():
    program = """
models = [jp.harvest_mdp(jp.Logistic(r, 1.0), np.linspace(0, 2, 100), jp.LogNormal(0.1)) for r in (0.3, 0.6, 0.9, 1.2)]
print(json.dumps(jp.solve_passive(models).converged.tolist()))
"""
    assert result_of(program, seconds=120) == [True] * 286
