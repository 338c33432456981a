"""What the online methods run through, and their options: the [scenario], [online] and [reop] tables of a study."""

from dataclasses import dataclass

from optune.core.fields import Checked


@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario(Checked):
    """A timeline of events."""


@dataclass(frozen=True, kw_only=True, repr=False)
class EnvelopeOptions(Checked):
    """Options of the envelope tuner."""


@dataclass(frozen=True, kw_only=True, repr=False)
class ReopOptions(Checked):
    """Options of REOP."""
