"""A low-order model of a measured step test: a second opinion on VRFT's settings, and a way to see through noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optune.analysis.frequency import OpenLoop
from optune.analysis.margins import peak
from optune.analysis.steady import SteadyStates
from optune.core.errors import NoSolutionError
from optune.core.settings import PID
from optune.core.study import Study
from optune.model.read import plant_of
from optune.records.held_input import HeldInput
from optune.records.record import Array, Record, Signal
from optune.records.search import Estimate, Regression
from optune.records.uncertainty import correlation_length
from optune.tuners.vrft_search import Spectrum
from optune.tuners.vrft_step import StepTest, final_value

_FITS_WELL = 0.03
"""The RMS that noise does not explain, as a share of the step."""
_BEYOND_DOUBT = 5
"""A second lag must improve the fit by so many standard errors."""
_DROWNED = 0.1


@dataclass(frozen=True)
class StepModel:
    estimate: Estimate
    test: StepTest

    @cached_property
    def smoothed(self) -> StepTest:
        """The test with the model's output in place of the measured one, continued until it has settled."""
        test, dynamics = self.test, self.estimate.dynamics
        more = min(int((dynamics.delay + 12 * sum(dynamics.lags)) / test.interval), 20 * len(test.u))
        u = np.append(
            test.u, np.full(more + (len(test.u) + more) // 8, 0 if dynamics.integrating else final_value(test.u))
        )
        time = np.arange(len(u)) * test.interval
        return replace(
            test, u=u, y=self.estimate.gain * HeldInput(time, u).response(dynamics, time), held=True, noise=0
        )

    @property
    def transfer(self) -> str:
        return self.estimate.model.transfer()

    @property
    def is_drowned(self) -> bool:
        """Whether noise is a tenth or more of the transform of y, near the phase crossover of a well-tuned loop."""
        test, dynamics = self.test, self.estimate.dynamics
        dead_time = dynamics.delay + sum(dynamics.minor_lags) / 2 + test.interval
        signal = Spectrum(self.smoothed.y, test.interval, held=False).at(np.array([2 / dead_time]), 1)
        return bool(test.noise * test.interval * math.sqrt(len(test.y)) > _DROWNED * np.linalg.norm(signal))

    def ms(self, pid: PID) -> float:
        """Return Ms on this model, also at the high frequencies that VRFT leaves out."""
        study = Study(transfer=self.transfer)
        loop = OpenLoop(SteadyStates(plant_of(study), study).at({"y": 0.0}), study.loops, [pid])
        if not loop.is_stable:
            raise NoSolutionError(
                f"The settings that VRFT finds are unstable on a model that fits the test, {self.transfer}. "
                "Use 'optune fit --study FILE', then 'optune tune FILE'."
            )
        return peak(loop, "ms", 0)


def fit_test(test: StepTest, *, integrating: bool) -> StepModel | None:
    """Return the simplest model that fits a test well, if there is one."""
    rest = np.zeros(test.rest_samples)
    time = (np.arange(len(rest) + len(test.y)) - len(rest)) * test.interval
    op, pv = Signal("u", time, np.append(rest, test.u)), Signal("y", time, np.append(rest, test.y))
    record = Record(op=op, pv=pv, initial_op=0.0)
    # An integrator sums up any error in the input at rest, so that is fitted too.
    whole = Regression(record, pv, free_rest=integrating)
    sampled = replace(Regression.sampled(record), free_rest=integrating)

    def fitted(model: str) -> tuple[Estimate, Array]:
        estimate = whole.refine(sampled.search(model).dynamics, 1e-6)
        return estimate, whole.residuals(estimate.dynamics)[len(rest) :]

    estimate, residuals = fitted("integrating" if integrating else "fopdt")
    if not integrating:
        second, fewer = fitted("sopdt")
        independent = len(fewer) / correlation_length(fewer)
        if (np.var(residuals) - np.var(fewer)) * independent > _BEYOND_DOUBT**2 * np.var(fewer):
            estimate, residuals = second, fewer
    if np.std(residuals) > math.hypot(1.1 * test.noise, _FITS_WELL * final_value(test.y)):
        return None
    return StepModel(estimate, test)
