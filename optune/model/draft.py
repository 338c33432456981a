"""A model as a reader leaves it: symbolic, and not yet checked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import casadi as ca

from optune.core.errors import ModelError
from optune.core.fields import FrozenDict, Range
from optune.model.plant import Plant

MAX_VARIABLES = 5000
_NAMES_LISTED = 8


@dataclass(kw_only=True)
class Draft:
    """The parts of a Plant, by name. Each variable is a scalar SX symbol."""

    states: dict[str, ca.SX] = field(default_factory=dict)
    algebraics: dict[str, ca.SX] = field(default_factory=dict)
    inputs: dict[str, ca.SX] = field(default_factory=dict)
    parameters: dict[str, ca.SX] = field(default_factory=dict)
    ode: dict[str, ca.SX] = field(default_factory=dict)
    """The rate of each state, by the state's name."""
    alg: dict[str, ca.SX] = field(default_factory=dict)
    """Residuals, by what the model calls their equations."""
    expressions: dict[str, ca.SX] = field(default_factory=dict)
    values: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, Range] = field(default_factory=dict)
    delays: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def knowns(self) -> dict[str, ca.SX]:
        return self.inputs | self.parameters

    @property
    def names(self) -> list[str]:
        return [*self.states, *self.algebraics, *self.knowns, *self.expressions]

    def to_plant(self) -> Plant:
        arguments = [column(group.values()) for group in (self.states, self.algebraics, self.knowns)]
        ode = [self.ode[name] for name in self.states]
        results = [column(group) for group in (ode, self.alg.values(), self.expressions.values())]
        names = self.names
        return Plant(
            equations=ca.Function("plant", arguments, results, ["x", "z", "p"], ["ode", "alg", "expressions"]),
            states=tuple(self.states),
            algebraics=tuple(self.algebraics),
            inputs=tuple(self.inputs),
            parameters=tuple(self.parameters),
            expressions=tuple(self.expressions),
            values=FrozenDict({name: float(self.values[name]) for name in names if name in self.values}),
            bounds=FrozenDict({name: self.bounds[name] for name in names if name in self.bounds}),
            delays=FrozenDict(self.delays),
            notes=tuple(self.notes),
        )


def column(items: Iterable[ca.SX]) -> ca.SX:
    """Stack scalars into a dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))


def symbol_names(expression: ca.SX) -> list[str]:
    return [symbol.name() for symbol in ca.symvar(expression)]


def listed(names: Iterable[str]) -> str:
    """Quote the first few names, for a message."""
    quoted: Sequence[str] = [f"'{name}'" for name in names]
    rest = len(quoted) - _NAMES_LISTED
    return ", ".join(quoted[:_NAMES_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def check_size(variables: int) -> None:
    if variables > MAX_VARIABLES:
        raise ModelError(
            f"The model has {variables} variables, and the limit is {MAX_VARIABLES}. "
            "Keep the part that the loops act on, or coarsen its spatial mesh."
        )
