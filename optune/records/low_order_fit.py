"""Fit a low-order model, judge it, and set up the study that tunes it."""

import math
from dataclasses import replace

import numpy as np

from optune.analysis.reduction import LowOrder
from optune.analysis.rules import apply_rule
from optune.core.errors import NoSolutionError
from optune.core.fields import FrozenDict
from optune.core.loop import Loop
from optune.core.settings import round_digits
from optune.core.study import Study
from optune.records.fit_result import Fit
from optune.records.record import Array, Record
from optune.records.screening import refuse_swapped_columns, require_excitation
from optune.records.search import CLEARLY_BETTER, Estimate, Regression, first_estimates, minor_lags
from optune.records.uncertainty import POOR_FIT, POORLY_DETERMINED, covariance, residual_warnings, undetermined

OP_NOISE_SHARE = 0.1
"""The study lets noise move the controller output by this share of the test's own move, as a standard deviation."""


def fit_low_order(record: Record, model: str | None) -> Fit:
    require_excitation(record)
    refuse_swapped_columns(record)
    notes, warnings = list(record.notes), list(record.warnings)
    estimates = first_estimates(record, dict.fromkeys((model or "fopdt", "fopdt", "integrating")))
    ramping, settling = estimates["integrating"], estimates["sopdt" if model == "sopdt" else "fopdt"]
    # An integrator that is free to start out of balance can mimic almost anything, so that alone proves nothing.
    settles = (
        settling.at_rest
        and settling.dynamics.lags[0] < record.duration / 2
        and settling.rms < max(POOR_FIT * np.std(record.pv.values), 2 * record.pv.noise)
    )
    mimics = settles and not ramping.at_rest
    integrates = ramping.rms < 1.02 * settling.rms and not mimics
    if model is None:
        model = "integrating" if integrates else "fopdt"
        if integrates:
            notes.append("The plant shows no sign of settling by itself, so the model is an integrating one.")
    elif model != "integrating" and integrates:
        warnings.append("The plant shows no sign of settling by itself. Try --model integrating.")
    elif model == "integrating" and (mimics or settling.rms < CLEARLY_BETTER * ramping.rms):
        warnings.append("The plant seems to settle by itself. Try --model fopdt.")

    regression = Regression(record, record.pv, estimates[model].free_rest)
    estimate = regression.refine(estimates[model].dynamics)
    residuals = regression.residuals(estimate.dynamics)
    parameters, errors, shares = _uncertainties(regression, estimate, residuals)
    if not estimate.gain or not (estimate.rms < 0.9 * np.std(record.pv.values) or shares["gain"] < 0.2):
        raise NoSolutionError(
            f"'{record.pv.name}' shows no answer to '{record.op.name}' that stands out from its noise. "
            "Check --op and --pv, or test again with a larger step."
        )
    if not estimate.at_rest:
        warnings.append(
            f"The plant is not at rest where the record begins. It moves as if '{record.op.name}' had been "
            f"{estimate.rest_op:.4g} before, and not {record.rest_op:g}, so that level was fitted too. If you know "
            "the earlier input, give it with --initial-op."
        )
    if sum(estimate.dynamics.lags) + estimate.dynamics.delay < record.pv.interval:
        warnings.append("The plant answers within one sample, so the record hides its dynamics. Sample faster.")
    warnings += residual_warnings(record.pv, residuals) + undetermined(shares)
    study, reasons = _study(record, estimate, shares["apparent dead time"])
    return Fit(
        model=model,
        parameters=FrozenDict(parameters),
        errors=FrozenDict(errors),
        gain=estimate.gain,
        lags=estimate.dynamics.lags,
        delay=estimate.dynamics.delay,
        study=study,
        record=record,
        predicted=record.pv.values - residuals,
        notes=tuple(notes),
        warnings=tuple(warnings),
        reasons=reasons,
    )


def _uncertainties(
    regression: Regression, estimate: Estimate, residuals: Array
) -> tuple[dict[str, float], dict[str, float], dict[str, float]]:
    """Return the parameters, their standard errors, and the relative errors of what matters for tuning."""
    dynamics, interval = estimate.dynamics, regression.record.pv.interval
    factors = np.array([1, regression.record.rest_op - estimate.rest_op][: 1 + regression.free_rest])
    times = np.array([*dynamics.lags, dynamics.delay])
    responses = regression.responses(dynamics)
    unit = factors @ responses
    rows = [unit]
    for step in np.diag(1e-4 * (times + interval)):
        *lags, delay = times + step
        moved = factors @ regression.responses(LowOrder(tuple(lags), delay, dynamics.integrating))
        rows.append(estimate.gain * (moved - unit) / step.sum())
    rows += [np.ones(len(unit)), *(-estimate.gain * responses[1:])]
    spread = covariance(np.array(rows), residuals)

    names = ["gain", *("lag", "second lag")[: len(dynamics.lags)], "delay", "pv at rest", "op at rest"][: len(rows)]
    parameters = dict(zip(names, [estimate.gain, *times.tolist(), estimate.rest_pv, estimate.rest_op], strict=False))
    errors = dict(zip(names, np.sqrt(np.diag(spread)).tolist(), strict=True))

    def share(chosen: slice, least: float) -> float:
        return math.sqrt(abs(spread[1:, 1:][chosen, chosen].sum())) / max(times[chosen].sum(), least)

    # Like lags stand in for each other, and so do a short lag and a delay. Only their sums matter to a loop.
    long = 0 if dynamics.integrating else sum(lag > 0.5 * times[0] for lag in dynamics.lags)
    shares = {
        "gain": errors["gain"] / abs(estimate.gain) if estimate.gain else math.inf,
        "lag": share(slice(long), max(2 * interval, 0.5 * dynamics.delay)),
        "apparent dead time": share(slice(long, len(times)), max(2 * interval, 0.1 * times[:long].sum())),
    }
    return parameters, errors, shares


def _study(record: Record, estimate: Estimate, dead_time_doubt: float) -> tuple[Study, tuple[str, ...]]:
    """Return the study that tunes a fitted model, and the reasons for its choices."""
    dynamics, noise = estimate.dynamics, record.pv.noise
    reasons = [f"u is '{record.op.name}' and y is '{record.pv.name}', both as changes from rest."]
    unseen = max(0.0, record.pv.interval - dynamics.delay)
    if dead_time_doubt > POORLY_DETERMINED:
        apparent = dynamics.delay + sum(minor_lags(dynamics))
        unseen = max(unseen, min(dead_time_doubt, 1) * apparent)
    if unseen := round_digits(unseen, 3):
        reasons.append("The loop's delay adds the dead time that the record's sampling or noise may hide.")
    # A usual PI's gain tells how much of the bound a derivative term would need.
    usual_gain = abs(apply_rule("simc", replace(estimate.model, delay=dynamics.delay + unseen), "PI").kc)
    least = usual_gain / 3 if dynamics.integrating else 2 / abs(estimate.gain)
    move = np.ptp(np.append(record.op.values, estimate.rest_op))
    bound = round_digits(max(OP_NOISE_SHARE * move / noise, least), 3) if noise else math.inf
    loop = Loop(input="u", output="y", delay=unseen)
    if bound < (1 + loop.derivative_n) * 1.5 * usual_gain:  # a PID's gain is higher by about a half
        loop = loop.replace(type="PI")
        reasons.append("The type is PI, since a derivative term would pass on too much of the record's noise.")
    if math.isfinite(bound):
        reasons.append(
            f"The noise bound lets noise of {noise:.2g} in y move u by about {bound * noise:.2g}, where the test "
            f"moved it by {move:.3g}. Raise the bound for a faster loop, and lower it for a quieter actuator."
        )
    transfer = estimate.model.transfer()
    return Study(name="fit", transfer=transfer, time_unit=record.time_unit, loops=[loop], noise=bound), tuple(reasons)
