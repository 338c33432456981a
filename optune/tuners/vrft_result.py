"""What VRFT hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from optune.core.display import Shown, text_table
from optune.core.fields import FrozenDict
from optune.core.settings import PID
from optune.records.record import Array, remarks
from optune.tuners.vrft_step import StepTest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from optune.analysis.verification import Verification


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VrftResult(Shown):
    """Settings from one step test, and how closely their loop matches the reference model."""

    pid: PID
    plant_class: str
    target_ms: float
    reference: Mapping[str, float]
    """theta, lambda and alpha of ``(alpha*s + 1)*exp(-theta*s)/(lambda*s + 1)**2``."""
    misfit: float
    """The distance from the reference model, relative to its tracking error. Clean tests give 0.1 or less."""
    frequencies: Array
    sensitivity: Array
    """|S| of the tuned loop at `frequencies`, estimated from the test alone."""
    wanted_sensitivity: Array
    model_ms: float | None = None
    """Ms on a low-order model of a record, where one fits it well."""
    check: "Verification | None" = None
    """The verification on a study's plant. Settings from a record have none."""
    derivatives: Mapping[str, Mapping[str, float]] = field(default_factory=FrozenDict)
    """For a study: by parameter, the derivatives of kc, ti and td."""
    test: StepTest
    heading: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def pids(self) -> tuple[PID, ...]:
        return (self.pid,)

    @property
    def ms(self) -> float:
        """Ms as the test suggests it. It does not show that the loop is stable."""
        return float(self.sensitivity.max())

    @property
    def verified(self) -> bool:
        return self.check is not None and self.check.verified

    def to_dict(self) -> dict[str, Any]:
        judged: dict[str, Any] = {"verified": False, "ms": self.ms} if self.check is None else self.check.to_dict()
        return judged | {
            "pids": [self.pid.to_dict()],
            "class": self.plant_class,
            "target_ms": self.target_ms,
            "estimated_ms": self.ms,
            "model_ms": self.model_ms,
            "misfit": self.misfit,
            "reference": dict(self.reference),
            "derivatives": {name: dict(slopes) for name, slopes in self.derivatives.items()},
            "step_time": self.test.start,
            "closed_loop": self.test.closed_loop,
            "time_unit": self.test.time_unit,
            "notes": [*judged.get("notes", ()), *self.notes],
            "warnings": [*judged.get("warnings", ()), *self.warnings],
        }

    def to_frame(self) -> "pd.DataFrame":
        """Return |S| of the tuned loop and of the reference model, by frequency."""
        import pandas as pd

        return pd.DataFrame(
            {"frequency": self.frequencies, "tuned": self.sensitivity, "reference": self.wanted_sensitivity}
        )

    def plot(self) -> "Figure":
        from optune.output.plots.vrft import plot_vrft

        return plot_vrft(self)

    def __str__(self) -> str:
        structure = self.pid.to_dict()
        filtered = f"derivative filter td/{structure['derivative_n']:g}" if structure["derivative_n"] else "no filter"
        unit = f"times in {self.test.time_unit}" if self.test.time_unit else "times in the test's own unit"
        on_model = "" if self.model_ms is None else f", {self.model_ms:.3g} on a fitted model"
        shape = ", ".join(f"{name} = {value:.4g}" for name, value in self.reference.items())
        rows = [
            ("form", "; ".join(["kc*(1 + 1/(ti*s) + td*s)", *[filtered] * bool(self.pid.kd), unit])),
            ("Ms", f"{self.ms:.3g} as estimated{on_model}; the target is {self.target_ms:g}"),
            ("misfit", f"{self.misfit:.2g}"),
            ("reference", f"{self.plant_class}: {shape}"),
        ]
        lines = [self.heading, f"{self.pid.type} by VRFT: {self.pid}", text_table(rows)]
        if self.derivatives:
            slopes = [(name, *by_setting.values()) for name, by_setting in self.derivatives.items()]
            lines += ["Derivatives of the settings:", text_table([("by", "kc", "ti", "td"), *slopes])]
        verdict = "Not verified: a record cannot show that a loop is stable. Try the settings on a small step first."
        return "\n".join(
            [*lines, verdict if self.check is None else f"\n{self.check}", *remarks(self.notes, self.warnings)]
        )
