"""The figures in docs/validation.md."""

from math import exp

from matplotlib.figure import Figure

import multistate as ms
from multistate.plots.style import panels, pen
from validation import convergence


def figures() -> dict[str, Figure]:
    """Each figure, by the name of its file."""
    illness = ms.example("illness_death")
    equation = ms.PrevalenceEquation(
        incidence=lambda age: max(age - 30, 0) / 2_000,
        mortality_healthy=lambda age: exp(-10.7 + age / 10),
        mortality_ill=lambda age: exp(-10 + age / 10),
    )
    runs = ms.run(illness, engine="gillespie", size=1_000, replicates=20, seed=1).measures
    compared = ms.compare(illness, size=1_000, replicates=500, seed=1)
    figure, (panel,) = panels(width=6.4)
    for index, (title, (_, error)) in enumerate(convergence.errors().items()):
        panel.loglog(convergence.STEPS, error, marker="o", label=title, **pen(index))
    panel.set(xlabel="Step (years)", ylabel="Relative error of cohort")
    panel.legend(frameon=False)
    return {
        "slope_field.png": equation.plot(30 + runs["time"].values, trajectories=runs[0, ..., 0]),
        "differences.png": compared.plot(),
        "convergence.png": figure,
    }
