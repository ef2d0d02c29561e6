import numpy as np
import pytest

import jaxpomdp as jp
from experiments.default_rule import search


@pytest.mark.slow
def test_the_rule_on_recorded_fits_repeats_the_loop_that_refits(monkeypatch):
    real_runs, closed_loop = [], jp.closed_loop
    monkeypatch.setattr(jp, "closed_loop", lambda *args, **options: real_runs.append(closed_loop(*args, **options)))
    truth, rule = search.replayed(jp.PrecautionaryRule().constants, range(1), stocks=4)
    (real,), again = real_runs, closed_loop(truth, {"": rule}, replicates=4)
    same_stock = np.abs(again.msy[:, None] - real.msy[None]).argmin(1)
    np.testing.assert_allclose(again.quota[0], real.quota[0, same_stock], rtol=1e-4)
