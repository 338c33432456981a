"""The one form that every model is read into."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca

from optune.core.fields import Range


@dataclass(frozen=True, kw_only=True, eq=False)
class Plant:
    """An autonomous index-1 DAE: ``dx/dt = ode(x, z, p)`` and ``0 = alg(x, z, p)``.

    The vector p holds the inputs and then the parameters; a loop may drive either kind.
    """

    equations: ca.Function
    """(x, z, p) -> (ode, alg, expressions), all dense columns. It can be called with SX."""
    states: tuple[str, ...]
    algebraics: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    expressions: tuple[str, ...] = ()
    values: Mapping[str, float] = field(default_factory=dict)
    """Values of inputs and parameters, and guesses for the steady state of anything else, where the model has them."""
    bounds: Mapping[str, Range] = field(default_factory=dict)
    """The ranges in which the model says that its variables lie. They help to find steady states, and limit nothing."""
    delays: Mapping[str, float] = field(default_factory=dict)
    """Dead times that belong to the model, by input. A loop's own delay adds to them."""
    notes: tuple[str, ...] = ()
    """What the reader set aside or assumed."""

    @property
    def knowns(self) -> tuple[str, ...]:
        """The names of p."""
        return self.inputs + self.parameters

    @property
    def names(self) -> tuple[str, ...]:
        return self.states + self.algebraics + self.knowns + self.expressions

    @cached_property
    def index(self) -> dict[str, int]:
        """The position of each name in `names`."""
        return {name: position for position, name in enumerate(self.names)}

    def evaluate(self, x: ca.SX, z: ca.SX, p: ca.SX) -> tuple[ca.SX, ca.SX, dict[str, ca.SX]]:
        """Return ode, alg and every named quantity, as expressions of the given x, z and p."""
        ode, alg, expressions = self.equations(x, z, p)
        named = ca.vertsplit(ca.vertcat(x, z, p, expressions))
        return ode, alg, dict(zip(self.names, named, strict=True))

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return fresh symbols for x, z and p."""
        sizes = {"x": self.states, "z": self.algebraics, "p": self.knowns}
        x, z, p = (ca.SX.sym(name, len(names)) for name, names in sizes.items())
        return x, z, p

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """Functions derived from this plant, kept so that each is built once in a process."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "cache"}
