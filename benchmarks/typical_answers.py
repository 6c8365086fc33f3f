"""The exact cost and QALYs of the typical models, by (strategy, outcome), without the product."""

import numpy as np
from scipy.signal import fftconvolve

from benchmarks.typical_kernels import LIFE

# From the reference material that this project was specified with.
RISK_IN_CONTINUOUS_TIME = np.array([[3_673.337, 11.33209], [6_665.464, 11.48173]])
WEEKLY_IN_STEPS = np.array([[25_692.69, 2.467581], [68_073.81, 2.814768]])


def risk_in_steps(per_year: int) -> np.ndarray:
    """`risk_model` by Gauss rules, with one for each span of age in which no rate jumps."""
    step, steps = 1 / per_year, 60 * per_year
    edges = np.clip(40 + step * np.arange(-0.5, 40 * per_year + 1), 40, 80)
    points, weights = np.polynomial.legendre.leggauss(2)
    ages = (edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2).ravel()
    risks, by_risk = np.polynomial.hermite_e.hermegauss(10)
    by_person = np.outer(by_risk, np.outer(np.diff(edges), weights))  # then there is the sex
    dying = np.diff((step * np.arange(steps + 1) / 15) ** 0.8)
    answers = np.zeros((2, 2))
    for treated in (0, 1):
        well = np.stack([by_person / by_person.sum() / 2] * 2)
        ill = np.zeros((steps + 1, 2, len(ages)))  # by (entry, sex, age)
        for point in range(steps + 1):
            age, span = ages + point * step, step / (2 if point in (0, steps) else 1)
            utility, discount = 0.95 - 0.003 * (age - 40), 1.035 ** (-point * step)
            cost = 300 * treated * well.sum() + 2500 * ill.sum()
            qalys = (utility * well).sum() + 0.8 * (utility * ill).sum()
            answers[treated] += discount * (span * np.array([cost, qalys]))
            answers[treated, 0] += discount * 9000 * ill[point].sum()
            if point == steps:
                break
            middle, rate = age + step / 2, 0.008 * (0.75 if treated else 1)
            other = step * LIFE[:, None, np.minimum(middle.astype(int), 110)]
            onset = step * rate * np.exp(0.5 * risks[:, None] + 0.04 * (middle - 60))
            leaving = well * -np.expm1(-other - onset)
            ill[: point + 1] *= np.exp(-dying[point::-1, None, None]) * np.exp(-other[:, 0])
            ill[point + 1] = (leaving * onset / (other + onset)).sum(axis=1)
            well -= leaving
    return answers


def weekly_in_continuous_time(hazard_ratio: float, late_scale: float) -> np.ndarray:
    """`weekly_model` as a convolution on 16 points a week, which is good to about 1e-6."""
    year, width = 365 / 7, 1 / 16
    weeks = np.arange(0, 2080 + width, width)
    gathered = np.interp(weeks / year, np.arange(52), np.append(0, LIFE[0, 60:].cumsum()))
    weights = width * np.exp(-gathered) * 1.035 ** (-weeks / year)
    weights[[0, -1]] /= 2
    late = 1 / (1 + ((weeks[1:] - width / 2) / late_scale) ** 1.4)
    answers = []
    for treated in (0, 1):
        stable = np.exp(-((weeks / 90) ** 1.2) * (hazard_ratio if treated else 1))
        progressed = np.append(0, fftconvolve(-np.diff(stable), late)[: len(late)])
        amounts = np.array([[50 + 400 * treated, 200], [0.8 / year, 0.6 / year]])
        answers.append(amounts @ [weights @ stable, weights @ progressed])
    return np.array(answers)
