import pandas as pd
import pytest

import jaxpomdp as jp
from experiments.simulators import __main__ as study
from experiments.simulators.models import ThreeSpecies, Walleye


@pytest.mark.parametrize(
    ("environment", "action", "years", "published", "error"),
    [
        (Walleye(), 0.132164, 1000, 237.3, 1),
        (ThreeSpecies(), [0.30, 0.25], 199, 62.3, 1.3),
        (ThreeSpecies(drift=True), [0.13, 0.27], 199, 44.5, 0.5),
    ],
)
def test_constant_harvests_earn_the_published_scores(environment, action, years, published, error):
    summary = jp.simulate(environment, lambda _: action, years=years, replicates=500).summary().iloc[0]
    assert abs(summary["value"] - published) < 3 * (error**2 + summary["value_se"] ** 2) ** 0.5


@pytest.mark.slow
def test_a_short_search_beats_the_published_scores_and_resumes(tmp_path, capsys):
    arguments = ["--out", str(tmp_path), "--only", "walleye-yield", "species-drift", "--seeds", "7", "--steps", "200"]
    study.main(arguments)
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert len(scores) == 2
    assert (scores["value"] - 3 * scores["standard_error"] > scores["published"]).all()
    capsys.readouterr()
    study.main(arguments)
    assert "seed 7," not in capsys.readouterr().out
