"""Default fits to real stocks, beside their agencies' estimates."""

import numpy as np
import pytest

import jaxpomdp as jp
from experiments import real_status

pytestmark = pytest.mark.slow


def test_intervals_hold_the_agencies_estimates(data):
    rows = real_status.scored(real_status.real_stocks(data), draws=250)
    ram, ices = (rows[rows["source"] == source] for source in ("ram", "ices"))
    assert (len(ram), len(ices)) == (154, 8)
    assert rows["converged"].all()
    assert 0.8 <= ram["covered"].mean() <= 0.95
    assert ram["score"].mean() < 3.8
    assert ices["covered"].sum() >= 6
    assert ices.query("assessed < 0.25")["below_half"].min() >= 0.1


@pytest.mark.filterwarnings("ignore:.*do not inform")
def test_the_fast_sampler_agrees_with_nuts(data):
    fast, nuts = (jp.fit(data / "indices" / "albacore.csv", method=method, draws=1500) for method in ("fast", "nuts"))
    assert fast.converged and nuts.converged
    np.testing.assert_allclose(fast.reference_points()["median"], nuts.reference_points()["median"], rtol=0.05)
    for name, draws in nuts.draws.items():
        ranks = [(draws < value).mean() for value in np.quantile(fast.draws[name], [0.05, 0.5, 0.95])]
        np.testing.assert_allclose(ranks, [0.05, 0.5, 0.95], atol=0.04)
