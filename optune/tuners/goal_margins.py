"""Margins and crossovers as rows for the optimiser: one for each crossing, with its gradient."""

import math

import numpy as np

from optune.analysis.frequency import OpenLoop
from optune.analysis.margins import gain_crossovers, phase_crossovers
from optune.model.buffered import Array, Complex
from optune.nlp.problem import NUDGE, Trial
from optune.nlp.sqp import Rows

Key = tuple[int, str]
"""One of a trial's `open_loops`."""

_RIVALS = 4  # a delay makes phase crossovers without end, and only the nearest few can limit


def _slopes(trial: Trial, key: Key, index: int, omega: Array) -> tuple[Complex, Complex]:
    """Return the derivatives of log L by x, and by log omega. Each has a row for each frequency."""

    def gain(open_loop: OpenLoop, frequencies: Array) -> Complex:
        return open_loop.each_loop(open_loop.gain(frequencies)[0])[index]

    here = trial.open_loops[key]
    nudged = [gain(here, omega * (1 + NUDGE)), *(gain(other, omega) for other in trial.nudged(key))]
    slopes = np.log(np.array(nudged) / gain(here, omega)).T / NUDGE
    return slopes[:, 1:], slopes[:, :1]


def phase_margins(trial: Trial, key: Key, index: int) -> Rows:
    """Return the phase margin at each gain crossover, in degrees."""
    omega, phases = gain_crossovers(trial.open_loops[key], index)
    by_x, by_frequency = _slopes(trial, key, index, omega)
    turning = by_x.imag - by_frequency.imag * by_x.real / by_frequency.real
    return Rows(np.arange(len(omega)), np.degrees(np.abs(phases)), np.degrees(np.sign(phases)[:, None] * turning))


def crossover(trial: Trial, key: Key, index: int) -> Rows:
    """Return the lowest frequency at which |L| = 1; without one, 0 for a gain that stays below 1, and else no row."""
    open_loop = trial.open_loops[key]
    omega = gain_crossovers(open_loop, index)[0][:1]
    if not len(omega):
        stays_below = abs(open_loop.each_loop(open_loop.sweep[1])[index, 0]) < 1
        return Rows.of(np.zeros((int(stays_below), 1 + len(trial.chain))))
    by_x, by_frequency = _slopes(trial, key, index, omega)
    return Rows(np.arange(1), omega, -omega * by_x.real / by_frequency.real)


def gain_margins(trial: Trial, key: Key, index: int) -> Rows:
    """Return the factor by which the gain may rise or fall before each of the nearest phase crossovers is at -1."""
    omega, sizes = phase_crossovers(trial.open_loops[key], index)
    distances = np.abs(np.log(sizes))
    nearest = np.sort(np.argsort(distances)[:_RIVALS])
    omega, sizes, factors = omega[nearest], sizes[nearest], np.exp(distances[nearest])
    by_x, by_frequency = _slopes(trial, key, index, omega)
    # At an end of the sweep L is real by itself, and the crossing does not move.
    moves = (omega > trial.open_loops[key].sweep[0][0]) & (omega < trial.open_loops[key].sweep[0][-1])
    sliding = np.where(moves[:, None] & (np.abs(by_frequency.imag) > 1e-6), by_frequency.imag, math.inf)
    growth = by_x.real - by_frequency.real * by_x.imag / sliding
    return Rows(nearest, factors, (np.sign(sizes - 1) * factors)[:, None] * growth)
