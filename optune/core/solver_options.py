"""How a problem is discretised and solved: the [solver] table of a study."""

from dataclasses import dataclass

from optune.core import fields
from optune.core.fields import Checked, checked


@dataclass(frozen=True, kw_only=True, repr=False)
class SolverOptions(Checked):
    """Choices that a study may make about the solver. None of them is needed."""

    method: str = checked(fields.choice("collocation", "backward"), "collocation")
    """Three-point Radau collocation, or backward differences."""
    condense: bool = checked(fields.flag, True)
    """Solve the collocation equations element by element, so that the optimiser sees only the settings."""
    backend: str = checked(fields.choice("auto", "cyipopt", "casadi"), "auto")
    """The way to Ipopt; "auto" takes cyipopt where it is installed."""

    @property
    def simultaneous(self) -> bool:
        """Whether Ipopt is given every state on the mesh."""
        return self.method == "backward" or not self.condense
