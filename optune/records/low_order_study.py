"""The study that tunes a low-order model, and whether the record supports one."""

import math
from dataclasses import replace

import numpy as np

from optune.analysis.rules import apply_rule
from optune.core.loop import Loop
from optune.core.settings import round_digits
from optune.core.study import Study
from optune.records.low_order_errors import Errors
from optune.records.record import Record
from optune.records.search import Estimate
from optune.records.uncertainty import POORLY_DETERMINED

OP_NOISE_SHARE = 0.1
"""The study lets noise move the controller output by this share of the test's own move, as a standard deviation."""


def too_vague(record: Record, estimate: Estimate, errors: Errors) -> str | None:
    """Say why no caution makes the model safe to tune, if that is so."""
    dynamics = estimate.dynamics
    lag = record.duration / 10 if dynamics.integrating else min(dynamics.lags[0], record.duration / 10)
    if not errors.pace_share <= POORLY_DETERMINED:
        vague = "how strongly the plant answers, or even in which direction"
    elif not errors.dead_time_error <= max(errors.dead_time, 3 * record.pv.interval, lag / 4):
        vague = "the dead time"
    else:
        return None
    return (
        f"The record does not show {vague}. Test again with larger steps, up and down, or choose an undisturbed "
        "stretch with --from and --to."
    )


def tuning_study(record: Record, estimate: Estimate, errors: Errors) -> tuple[Study, tuple[str, ...]]:
    """Return the study that tunes a fitted model, and the reasons for its choices."""
    dynamics, noise = estimate.dynamics, record.pv.noise
    reasons = [f"u is '{record.op.name}' and y is '{record.pv.name}', both as changes from rest."]
    unseen = max(0.0, record.pv.interval - dynamics.delay)
    if errors.dead_time_error > POORLY_DETERMINED * errors.dead_time:
        unseen = max(unseen, 2 * errors.dead_time_error)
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
