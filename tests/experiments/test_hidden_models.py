import pandas as pd
import pytest

from experiments import hidden_models


@pytest.mark.slow
def test_the_hidden_models_policy_earns_its_bound_and_beats_the_simpler_ones(tmp_path):
    hidden_models.main(["--out", str(tmp_path), "--replicates", "305"])
    values = pd.read_csv(tmp_path / "values.csv", index_col="policy")
    hidden = values.loc["Hidden model"]
    assert 1.66 < hidden["claimed_lower"] < hidden["value"] + 3 * hidden["value_se"]
    assert hidden["claimed_upper"] < 1.7436  # The bound for a manager who is told the model.
    assert (values["behind"] > -3 * values["behind_se"] - 1e-12).all()
    assert values.loc["Averaged model", "behind"] > 0
