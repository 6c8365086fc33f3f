"""What a calibration or an alignment gives back."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from multistate.errors import ModelError
from multistate.files.notebook import display
from multistate.model.model import Model, definition_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A fitted model, and how well it fits."""

    model: Model
    parameters: dict[str, float]
    fit: pd.DataFrame  # the targets, with `fitted`, `residual` and perhaps `confirmed`
    loss: float
    converged: bool
    evaluations: int
    seed: int
    notes: tuple[str, ...]

    def plot(self) -> "Figure":
        """Each target beside the model's value."""
        from multistate.plots.calibration import plot_fit

        if self.fit.empty:
            raise ModelError("There are no targets to plot, since an objective took their place.")
        names = definition_of(self.model).scope.values
        return plot_fit(self.fit, [x for x in self.fit if x in names])

    def __repr__(self) -> str:
        values = "".join(f", {name} = {value:.6g}" for name, value in self.parameters.items())
        ending = "converged" if self.converged else "NOT converged"
        return f"<Calibration of {self.model.name!r}: {ending}, loss {self.loss:.4g}{values}>"

    def _repr_html_(self) -> str:
        return display(repr(self), {"Targets": self.fit}, self.notes)
