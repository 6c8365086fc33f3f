"""The examples, at a small size."""

import pandas as pd

from examples import finland, outbreaks


def test_the_finnish_study_runs_and_points_the_right_way(tmp_path):
    finland.main(tmp_path, size=60_000, replicates=3)
    incidence = pd.read_csv(tmp_path / "incidence.csv", index_col=0)["per_100000_years"]
    assert incidence["A"] < 0.85 * incidence[["B", "C"]].min()
    prevented = pd.read_csv(tmp_path / "salt.csv", index_col=0)["prevented"]
    assert prevented["industry"] > prevented["advice"] > 0


def test_the_policies_are_compared(tmp_path):
    outbreaks.main(tmp_path, size=10_000, replicates=2)
    for disease in ("influenza", "smallpox"):
        rates = pd.read_csv(tmp_path / f"{disease}.csv", index_col=0)["attack_rate"]
        assert rates["mass_vaccination"] < rates["none"]
        assert (tmp_path / f"{disease}_map.png").stat().st_size > 5_000
