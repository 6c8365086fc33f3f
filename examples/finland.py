"""Stroke and diabetes in Finland: the whole study of Tikka et al. (2021), "Sima".

Run it as `python examples/finland.py OUT`. The figures in finland_2017.csv are Statistics
Finland's (tables 11rd and 12ap).
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from matplotlib.figure import Figure

import multistate as ms

LIVING = "well + diabetes + acute_stroke + stroke"
DEATHS = "other_death + stroke_death + late_death"
FACTORS = ["age", "smoker", "sbp", "hdl", "diabetic", "parent_stroke"]
REFUSAL = """expit(-9.484330 - 0.311690 * (sex == 'female') + 0.113614 * age - 0.090696 * bmi
    + 0.036383 * waist + 0.689770 * smoker)"""
PAPER_ODDS = {
    "male": [1.10, 1.53, 1.02, 0.65, 2.31, 1.33],
    "female": [1.05, 1.40, 1.01, 0.45, 3.21, 1.69],
}


def targets() -> pd.DataFrame:
    """Mortality by age with the sexes pooled, and the share of deaths that follow a stroke."""
    official = pd.read_csv(Path(__file__).with_name("finland_2017.csv"))
    official["deaths"] = official["population"] * -np.log1p(-official["qx"])
    sums = official.groupby("age")[["deaths", "population"]].sum()
    rates = pd.DataFrame({"age": sums.index, "age_to": sums.index + 1})
    rates = rates.assign(
        name="Deaths per person-year",
        transition=DEATHS,
        among=LIVING,
        value=(sums["deaths"] / sums["population"]).to_numpy(),
        scale="log",
        weight=np.where(rates["age"] < 80, 1, 100),
    )
    share = {"name": "Share of deaths within 28 days of a stroke", "kind": "share", "scale": "log"}
    share |= {"transition": "stroke_death", "among": DEATHS}
    return pd.concat([rates, pd.DataFrame([{**share, "value": 0.07535, "weight": 2_000}])])


def calibrated(size: int) -> Any:
    """Fit one year's mortality from the paper's starting values, and check it on other people."""
    return ms.calibrate(
        ms.example("stroke_diabetes"),
        parameters={"shape": (8, 16), "scale": (140, 220), "a0": (3, 8)},
        start={"shape": 13.51, "scale": 161.13, "a0": 5.41859},
        targets=targets(),
        engine="micro",
        until=1,
        size=size,
        seed=1,
        confirm="micro",
    )


def surveyed(model: ms.Model, size: int) -> dict[str, pd.DataFrame]:
    """Ten years' follow-up of the participants (A), of all invited (B) and of everyone (C)."""
    simulation = ms.Simulation(model, engine="micro", size=size, seed=3)
    design: dict[str, Any] = {"eligible": "state in ['well', 'diabetes']", "seed": 4}
    design["columns"] = ["sex", *FACTORS]
    plans = {"A": (10_000, REFUSAL), "B": (10_000, "0"), "C": (None, "0")}
    surveys = {
        name: ms.survey.sample(simulation, invited, refusal=refusal, **design)
        for name, (invited, refusal) in plans.items()
    }
    simulation.run(10)
    samples = {}
    for name, survey in surveys.items():
        print(f"Sample {name}: {survey}")
        samples[name] = survey.follow_up(simulation, "stroke").data
    return samples


def odds_ratios(samples: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The logistic regression of a stroke within ten years, for each sex and sample."""
    columns = {}
    for name, data in samples.items():
        fits = {
            sex: sm.Logit(rows["event"], sm.add_constant(rows[FACTORS])).fit(disp=False)
            for sex, rows in data.groupby("sex")
        }
        columns[name] = pd.concat({sex: np.exp(fits[sex].params[FACTORS]) for sex in PAPER_ODDS})
    return pd.DataFrame(columns).assign(paper_C=np.concatenate(list(PAPER_ODDS.values())))


def salted(model: ms.Model, size: int, replicates: int) -> pd.DataFrame:
    """Strokes in ten years under each scenario, in replicates that start from the same people."""
    mapping = model.to_dict()
    mapping["parameters"] |= {"industry": 0, "advice": 0}
    follows_advice = "advice and sbp >= 140 and bernoulli(0.5)"
    mapping["events"] = {
        "industry": {"at": 0, "when": "industry", "set": {"sbp": "sbp - 0.97"}},
        "advice": {"at": 0, "when": follows_advice, "set": {"sbp": "sbp - 2"}},
    }
    mapping["strategies"] = {"baseline": {}} | {
        x: {"parameters": {x: 1}} for x in mapping["events"]
    }
    del mapping["outcomes"]
    result = ms.run(
        ms.Model.from_dict(mapping),
        engine="micro",
        size=size,
        replicates=replicates,
        seed=5,
        population_seed=3,
        times=[10],
    )
    return result.flows.sel(transition="stroke", time=10).to_pandas().T


def prevented(strokes: pd.DataFrame) -> pd.DataFrame:
    """Strokes prevented, with the error from paired runs and what independent runs would give."""
    others = strokes.drop(columns="baseline")
    gaps = others.rsub(strokes["baseline"], axis=0)
    apart = np.hypot(others.sem(), strokes["baseline"].sem())
    return pd.DataFrame({"prevented": gaps.mean(), "se": gaps.sem(), "se_independent": apart})


def plot_salt(strokes: pd.DataFrame) -> Figure:
    """Boxplots of the totals, and of the differences within each replicate."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    gaps = strokes.drop(columns="baseline").rsub(strokes["baseline"], axis=0)
    for panel, table, title in zip(
        figure.subplots(1, 2),
        (strokes, gaps),
        ("Strokes in ten years", "Strokes prevented"),
        strict=True,
    ):
        panel.boxplot(table, tick_labels=list(table))
        panel.set_title(title)
    return figure


def main(out: Path, size: int, replicates: int) -> None:
    """Do the study, print its tables, and write them and the figures to `out`."""
    started = time.perf_counter()
    out.mkdir(parents=True, exist_ok=True)
    calibration = calibrated(size)
    calibration.plot().savefig(out / "finland_mortality.png", dpi=110)
    fit = calibration.fit
    old = fit[fit["age"].between(60, 95)]
    near = ((old["confirmed"] / old["value"] - 1).abs() <= 0.15).sum()
    print(calibration, *calibration.notes, sep="\n")
    print(f"Mortality is within 15% at {near} of the {len(old)} ages from 60 to 95.")
    print(f"{fit['confirmed'].iloc[-1]:.2%} of deaths come within 28 days of a stroke.\n")
    samples = surveyed(calibration.model, size)
    sums = pd.DataFrame(
        {name: data[["event", "follow_up"]].sum() for name, data in samples.items()}
    ).T
    sums["per_100000_years"] = 1e5 * sums["event"] / sums["follow_up"]
    tables = {"incidence": sums, "odds_ratios": odds_ratios(samples)}
    del samples
    strokes = salted(calibration.model, size, replicates)
    plot_salt(strokes).savefig(out / "finland_salt.png", dpi=110)
    tables["salt"] = prevented(strokes)
    for table in tables.values():
        print(f"\n{table.round(3)}")
    for name, table in (tables | {"fit": fit, "strokes": strokes}).items():
        table.to_csv(out / f"{name}.csv")
    print(f"\nDone in {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="a folder for the tables and figures")
    parser.add_argument("--size", type=int, default=3_600_000)
    parser.add_argument("--replicates", type=int, default=100)
    main(**vars(parser.parse_args()))
