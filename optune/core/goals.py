"""Goals with a good and a bad value: the [goals] table of a study."""

from dataclasses import dataclass

from optune.core.fields import Checked


@dataclass(frozen=True, kw_only=True, repr=False)
class Goals(Checked):
    """What goal attainment trades off."""
