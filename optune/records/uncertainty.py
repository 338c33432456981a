"""How well a least-squares fit determines its parameters, and what its residuals reveal."""

from collections.abc import Mapping

import numpy as np

from optune.records.clipping import find_clipping
from optune.records.record import Array, Record

POORLY_DETERMINED = 0.25
"""A standard error above this share of its parameter draws a warning."""
POOR_FIT = 0.15
"""So does an RMS above this share of the standard deviation of pv, unless noise explains it."""


def covariance(sensitivities: Array, residuals: Array) -> Array:
    """Return the covariance of the parameters, given the output's sensitivity to each as a row.

    Residuals of real plants wander, so neighbouring samples do not count as independent.
    """
    sizes = np.linalg.norm(sensitivities, axis=1) + 1e-100
    scaled = sensitivities / sizes[:, None]
    strengths, directions = np.linalg.eigh(scaled @ scaled.T)
    inverse = (directions / np.maximum(strengths, 1e-14)) @ directions.T
    variance = residuals @ residuals / max(1, len(residuals) - len(sizes))
    return variance * correlation_length(residuals) * inverse / np.outer(sizes, sizes)


def correlation_length(residuals: Array) -> float:
    """Return how many samples carry as much information as one independent sample."""
    from scipy.fft import irfft, next_fast_len, rfft

    length = next_fast_len(2 * len(residuals), real=True)
    products = irfft(np.abs(rfft(residuals - residuals.mean(), length)) ** 2, length)[: len(residuals)]
    if products[0] <= 0:
        return 1.0
    return float(1 + 2 * products[1 : np.argmax(products < 0)].sum() / products[0])


def undetermined(shares: Mapping[str, float]) -> list[str]:
    """Warn of the parameters whose standard errors, given as shares of their values, are large."""
    vague = [
        f"{name} ({f'±{share:.0%}' if share < 10 else 'not at all'})"
        for name, share in shares.items()
        if not share <= POORLY_DETERMINED
    ]
    if not vague:
        return []
    return [
        f"The record does not determine the {' or the '.join(vague)}. Test again with a larger step and wait until "
        "the plant has settled, or fit fewer parameters."
    ]


def residual_warnings(record: Record, residuals: Array) -> list[str]:
    pv, clipped = record.pv, find_clipping(record)
    warnings = [clipping.warning for clipping in clipped]
    rms, spread = float(np.sqrt(np.mean(residuals**2))), float(np.std(pv.values))
    if rms > POOR_FIT * spread and rms > 2 * pv.noise:
        warnings.append(
            f"The fit is poor: its RMS is {rms / spread:.0%} of the variation of '{pv.name}', and more than noise "
            "explains. The plant may be nonlinear, disturbed or of another kind. Look at the plot (--plot)."
        )
    spikes = np.abs(residuals) > max(12 * np.quantile(np.abs(residuals), 0.9), 0.1 * spread)
    if spikes.any() and not any(clipping.hides_answer for clipping in clipped):
        warnings.append(
            f"{np.count_nonzero(spikes)} of the samples lie far from the model, first at time {pv.time[spikes][0]:g}, "
            "and pull the fit. If they are faults of the sensor, empty those cells."
        )
    return warnings
