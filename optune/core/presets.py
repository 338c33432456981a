"""Controllers whose form and units are stated in their makers' own manuals."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace


@dataclass(frozen=True, kw_only=True)
class Preset:
    """A controller whose gain is in per cent of the output's span per per cent of the measurement's."""

    title: str
    algorithm: str
    time_unit: str
    weights: tuple[tuple[float, float], ...]
    """The pairs of p_weight and d_weight that it can run."""
    alpha: tuple[float, float] | None
    """The range of the derivative filter's time over td; None where that time cannot be set."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """The maker's names for the settings."""


_PIDE = Preset(
    title="Rockwell PIDE, independent gains", algorithm="parallel", time_unit="min", weights=((1, 0),), alpha=None
)
_DELTAV = Preset(
    title="Emerson DeltaV PID, standard form",
    algorithm="standard",
    time_unit="s",
    weights=((1, 0), (1, 1), (0, 0)),
    alpha=(0.05, 1.0),
    labels={"kc": "GAIN", "ti": "RESET", "td": "RATE", "alpha": "ALPHA"},
)

PRESETS = {
    "pide-independent": _PIDE,
    "pide-dependent": replace(_PIDE, title="Rockwell PIDE, dependent gains", algorithm="standard"),
    "deltav": _DELTAV,
    "deltav-series": replace(_DELTAV, title="Emerson DeltaV PID, series form", algorithm="series"),
}
