"""Single-purpose numba kernels for the three models in `models/`, on one thread.

The models, their life table and these kernels' arithmetic come from the reference material that
this project was specified with. As in `hand_tuned`, each kernel keeps only totals.
"""

from math import cos, exp, log, pi, sqrt

import numba as nb
import numpy as np

from benchmarks.hand_tuned import GOLDEN, uniform

LIFE = np.array([[1.5], [1.0]]) * np.exp(-10.6 + 0.097 * np.arange(111))  # male, female
Means = tuple[float, float]  # discounted cost and QALYs


@nb.njit
def risk_model(size: int, treated: int, seed: int, life: np.ndarray) -> Means:
    """Sixty years of each person, by inverting each hazard."""
    total = np.zeros((2, 112))
    for sex in range(2):
        total[sex, 1:] = np.cumsum(life[sex])
    counter = np.uint64(seed) << np.uint64(40)
    force, base = log(1.035), 0.008 * (0.75 if treated else 1.0)
    cost = qalys = 0.0
    for _ in range(size):
        counter += GOLDEN
        age = 40 + 40 * uniform(counter)
        counter += GOLDEN
        sex = int(uniform(counter) < 0.5)
        counter += GOLDEN
        radius = sqrt(-2 * log(uniform(counter)))
        counter += GOLDEN
        risk = 0.5 * radius * cos(2 * pi * uniform(counter))
        counter += GOLDEN
        year = int(age)
        goal = total[sex, year] + (age - year) * life[sex, year] - log(uniform(counter))
        year = min(int(np.searchsorted(total[sex], goal)) - 1, 110)
        end = min(year + (goal - total[sex, year]) / life[sex, year] - age, 60.0)
        counter += GOLDEN
        onset = 25 * log(1 - 0.04 * log(uniform(counter)) / (base * exp(risk + 0.04 * (age - 60))))
        level = 0.95 - 0.003 * (age - 40) - 0.003 / force
        first = min(onset, end)
        weight = exp(-force * first)
        left = weight * (level - 0.003 * first)
        cost += 300 * treated * (1 - weight) / force
        qalys += (level - left) / force
        if onset < end:
            counter += GOLDEN
            end = min(end, onset + 15 * (-log(uniform(counter))) ** 1.25)
            last = exp(-force * end)
            cost += 9000 * weight + 2500 * (weight - last) / force
            qalys += 0.8 * (left - last * (level - 0.003 * end)) / force
    return cost / size, qalys / size


@nb.njit(fastmath=True)
def weekly_model(hazard_ratio: float, late_scale: float, treated: int, life: np.ndarray) -> Means:
    """The expectation over 2,080 weekly steps, with a bin for each week of entry."""
    steps, year = 2080, 365 / 7
    weeks = np.arange(steps + 1.0)
    progress = np.diff((weeks / 90) ** 1.2) * (hazard_ratio if treated else 1.0)
    late = 1 / (1 + (weeks / late_scale) ** 1.4)
    stays = (late[1:] / late[:-1])[::-1].copy()
    bins = np.zeros(steps + 1)
    stable, cost, qalys = 1.0, 0.5 * (50.0 + 400 * treated), 0.4 / year
    for step in range(steps):
        other = life[0, min(int(60 + (step + 0.5) / year), 110)] / year
        lives, progressed = exp(-other), 0.0
        held, stay = bins[: step + 1], stays[steps - 1 - step :]
        for entry in range(step + 1):
            held[entry] *= lives * stay[entry]
            progressed += held[entry]
        leaving = stable * (1 - exp(-other - progress[step]))
        bins[step + 1] = leaving * progress[step] / (other + progress[step])
        stable, progressed = stable - leaving, progressed + bins[step + 1]
        weight = 1.035 ** (-(step + 1) / year) * (0.5 if step == steps - 1 else 1.0)
        cost += weight * (stable * (50 + 400 * treated) + 200 * progressed)
        qalys += weight * (0.8 * stable + 0.6 * progressed) / year
    return cost, qalys


@nb.njit
def markov_model(
    progress: np.ndarray, die: np.ndarray, die_late: np.ndarray, price: float, late: np.ndarray
) -> Means:
    """The mean of draws over 360 monthly cycles. A share `late` starts already progressed."""
    weights = 1.03 ** (-np.arange(361) / 12) / 12
    weights[0], weights[-1] = weights[0] / 2, weights[-1] / 2
    cost = qalys = 0.0
    for draw in range(len(progress)):
        stable, progressed, stays = 1 - late[draw], late[draw], 1 - progress[draw] - die[draw]
        for weight in weights:
            cost += weight * (price * stable + 9000 * progressed)
            qalys += weight * (0.8 * stable + 0.6 * progressed)
            progressed = progressed * (1 - die_late[draw]) + stable * progress[draw]
            stable *= stays
    return cost / len(progress), qalys / len(progress)


def risk_million() -> list[Means]:
    """A million people under each strategy."""
    return [risk_model(1_000_000, treated, 1, LIFE) for treated in (0, 1)]


def weekly_draw(hazard_ratio: float = 0.7, late_scale: float = 70.0) -> list[Means]:
    """One draw under each strategy."""
    return [weekly_model(hazard_ratio, late_scale, treated, LIFE) for treated in (0, 1)]


def markov_draws(draws: dict[str, np.ndarray]) -> list[Means]:
    """Some draws under each strategy."""
    progress, dying = draws["p_progress"], (draws["p_die"], draws["p_die_late"])
    late = draws.get("late", np.zeros(len(progress)))
    return [
        markov_model(progress, *dying, 2000.0, late),
        markov_model(progress * draws["risk_ratio"], *dying, 12000.0, late),
    ]


def markov_psa(count: int) -> list[Means]:
    """The same, with the drawing of the parameters."""
    rng, events = np.random.default_rng(1), {"p_progress": 15, "p_die": 5, "p_die_late": 30}
    draws = {name: rng.beta(some, 1000 - some, count) for name, some in events.items()}
    return markov_draws(draws | {"risk_ratio": rng.lognormal(-0.35, 0.1, count)})
