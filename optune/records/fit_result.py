"""A model fitted to a record."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from optune.core.display import Shown, text_table
from optune.core.errors import NoSolutionError
from optune.core.files import PathLike
from optune.core.settings import round_digits
from optune.core.study import Study
from optune.records.record import Array, Record, remarks
from optune.records.study_writer import write_study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Shown):
    """The fitted parameters with their standard errors, and `study`, which is ready to tune."""

    model: str
    """"fopdt", "sopdt", "integrating", or the name of the study whose parameters were fitted."""
    parameters: Mapping[str, float]
    errors: Mapping[str, float]
    gain: float | None = None
    lags: tuple[float, ...] = ()
    delay: float | None = None
    """Like `gain` and `lags`, it belongs to low-order models only."""
    _study: Study
    refusal: str | None = None
    """Why the record supports no study, and what to do about it."""
    record: Record
    predicted: Array
    """The model's output at the times of the process value."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    """Why the study's controller type and bounds are what they are."""

    @property
    def study(self) -> Study:
        """The study that tunes the model. Raises NoSolutionError where the record cannot support safe settings."""
        if self.refusal:
            raise NoSolutionError(self._refused)
        return self._study

    @property
    def _refused(self) -> str:
        return f"This model is not safe to tune, so there is no study. {self.refusal}"

    @property
    def transfer(self) -> str | None:
        return self._study.transfer

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean((self.record.pv.values - self.predicted) ** 2)))

    def save_study(self, path: PathLike) -> Path | None:
        """Write `study` as a study file. Return where another file of that name was moved to, if there was one."""
        heading = f"Fitted to {self.record.heading}. RMS {self.rms:.3g}."
        return write_study(self.study, path, [heading, *self.reasons, *remarks((), self.warnings)])

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "gain": self.gain,
            "lags": list(self.lags),
            "delay": self.delay,
            "rms": self.rms,
            "transfer": self.transfer,
            "parameters": dict(self.parameters),
            "errors": dict(self.errors),
            "record": self.record.to_dict(),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "refusal": self.refusal,
        }

    def to_frame(self) -> "pd.DataFrame":
        """Return the record with the model's output beside it."""
        return self.record.to_frame().assign(model=self.predicted)

    def plot(self) -> "Figure":
        from optune.output.plots.fit import plot_fit

        return plot_fit(self)

    def __str__(self) -> str:
        rows = [
            (name, value, "not determined" if error > 1e4 * abs(value) > 0 else f"± {round_digits(error, 2):g}")
            for (name, value), error in zip(self.parameters.items(), self.errors.values(), strict=True)
        ]
        model = f"{self.model}: {self.transfer}" if self.transfer else f"Parameters of {self.model}"
        return "\n".join(
            [
                self.record.heading,
                model,
                text_table([("parameter", "value", "standard error"), *rows]),
                f"RMS {self.rms:.3g}, on a range of {np.ptp(self.record.pv.values):.4g} "
                f"with noise of {self.record.pv.noise:.2g}",
                *remarks(self.notes, self.warnings),
                *[self._refused] * bool(self.refusal),
            ]
        )
