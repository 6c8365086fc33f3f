import numpy as np
import pandas as pd
import pytest
from scipy import stats

import multistate as ms
from multistate.engines.runtime.jit import kernel
from multistate.engines.runtime.randomness import binomial, bits_at, exponential, poisson
from tests.helpers import PEOPLE, build, leaving

RISKS = {
    "onset": ("a", "b", {"rate": "0.1 * (rr if sex == 'male' and time > start else 1)"}),
    "recovery": ("b", "a", {"after": "gamma(shape=2, rate=1)"}),
    "death": (["a", "b"], "c", {"rate": "exp(-6 + age / 20)"}),
}


def risky(risks=RISKS, **sections):
    return build(
        "a b c",
        size=5_000,
        until=20,
        parameters={"rr": 1, "start": 5},
        people={"attributes": {"sex": "choice(['male', 'female'])", "age": "uniform(30, 70)"}},
        **risks,
        **sections,
    )


def events(model, **options):
    table = ms.run(model, seed=3, record="events", **options).events
    return table.astype({"transition": str})


@pytest.mark.parametrize(
    ("name", "engine"),
    [("sick_sicker", "micro"), ("sick_sicker", "des"), ("stroke_diabetes", "micro")],
)
def test_workers_and_times_change_no_bit(name, engine):
    options = {"engine": engine, "size": 30_000, "replicates": 2, "seed": 5}
    one = ms.run(ms.example(name), workers=1, **options)
    two = ms.run(ms.example(name), workers=2, times=[0.5, 3, 7.25, 10], **options)
    assert one.totals.values.tobytes() == two.totals.values.tobytes()
    assert one.summary().equals(two.summary())
    assert one.occupancy.sel(time=[3, 10]).equals(two.occupancy.sel(time=[3, 10]))


@pytest.mark.parametrize(
    "options", [{"engine": "des"}, {"engine": "micro"}, {"engine": "micro", "step": 1}]
)
def test_a_strategy_changes_only_the_lives_it_touches(options):
    model = risky(strategies={"usual": {}, "worse": {"parameters": {"rr": 9}}})
    result = ms.run(model, seed=3, record=("people", "events"), **options)
    log = result.events.merge(result.people[["strategy", "person", "sex"]])

    def part(strategy, keep):
        return (
            log[(log.strategy == strategy) & keep].drop(columns="strategy").reset_index(drop=True)
        )

    untouched = (log.sex == "female") | (log.time <= 5)
    assert len(part("usual", untouched)) > 1_000
    pd.testing.assert_frame_equal(part("usual", untouched), part("worse", untouched))
    assert len(part("worse", ~untouched)) > 2 * len(part("usual", ~untouched))


def test_a_shared_hazard_strikes_at_the_same_time_whatever_happens_before():
    log = events(risky(strategies={"usual": {}, "worse": {"parameters": {"rr": 9}}}))
    deaths = log[log.transition == "death"].pivot(index="person", columns="strategy", values="time")
    assert len(deaths) > 1_000
    assert (deaths["usual"] == deaths["worse"]).all()


@pytest.mark.parametrize(
    "options", [{"engine": "des"}, {"engine": "micro"}, {"engine": "micro", "step": 1}]
)
def test_outcomes_order_size_and_length_change_no_path(options):
    base = events(risky(), **options)
    priced = risky(dict(reversed(RISKS.items())), outcomes={"cost": {"states": {"b": "age"}}})
    pd.testing.assert_frame_equal(base, events(priced, **options))
    fewer = base[(base.person < 100) & (base.time <= 7)].reset_index(drop=True)
    pd.testing.assert_frame_equal(fewer, events(risky(), size=100, until=7, **options))


@pytest.mark.parametrize("engine", PEOPLE)
def test_population_seed_fixes_the_people_but_not_their_lives(engine):
    def people(**options):
        table = ms.run(
            risky(), engine=engine, replicates=2, seed=1, record="people", **options
        ).people
        return [table[table.replicate == index].reset_index() for index in (0, 1)]

    first, second = people(population_seed=9)
    assert first.sex.equals(second.sex)
    assert not first.state.equals(second.state)
    first, second = people()
    assert not first.sex.equals(second.sex)


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    first = ms.run(leaving(rate=1, size=1_000))
    assert ms.run(leaving(rate=1, size=1_000), seed=first.seed).occupancy.equals(first.occupancy)


@pytest.mark.parametrize("rate", [0.01, 0.25, 3, 1e5])
def test_exit_times_have_the_right_distribution_at_every_height(rate):
    model = leaving(rate=f"2 * {rate} ** 2 * time", until=5 / rate, size=50_000)
    times = events(model, times=[0]).time
    assert stats.kstest(times, stats.weibull_min(2, scale=1 / rate).cdf).pvalue > 0.001


def test_repeated_visits_are_independent():
    model = build("a", until=40, size=20_000, again=("a", "a", {"rate": 0.5}))
    counts = events(model).groupby("person").size()
    assert counts.mean() == pytest.approx(20, abs=0.13)
    assert counts.var() == pytest.approx(20, rel=0.04)


@kernel
def _fill(draws, which, first, second):
    for index in range(len(draws)):
        key = bits_at(np.uint64(12345), index)
        if which == 0:
            draws[index] = exponential(key)
        else:
            draws[index] = poisson(key, first) if which == 1 else binomial(key, first, second)


@pytest.mark.parametrize(
    ("arguments", "law"),
    [
        ((0, 0.0, 0.0), stats.expon()),
        *(((1, mean, 0.0), stats.poisson(mean)) for mean in (0.3, 9.9, 10.0, 250.0, 1e12)),
        *(
            ((2, float(n), p), stats.binom(n, p))
            for n, p in ((1, 0.2), (30, 0.01), (19, 0.5), (21, 0.5), (400, 0.93), (10**13, 0.3))
        ),
    ],
)
def test_samplers_match_scipy(arguments, law):
    draws = np.empty(1_000_000)
    _fill(draws, *arguments)
    levels = [0.0002, *np.linspace(0.01, 0.99, 60), 0.9998]
    large = law.mean() > 1e9
    edges = np.unique((stats.norm(law.mean(), law.std()) if large else law).ppf(levels))
    edges = edges[law.sf(edges) > 0]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > 0.001
