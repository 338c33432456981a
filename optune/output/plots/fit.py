"""A record beside the model fitted to it."""

import numpy as np
from matplotlib.figure import Figure

from optune.output.plots.canvas import SETPOINT_COLOUR, literal, new_figure, time_label
from optune.records.fit_result import Fit
from optune.records.record import Array

_MOST_POINTS = 4000


def outline(time: Array, values: Array) -> tuple[Array, Array]:
    """Thin a long signal for drawing, keeping the highest and the lowest sample of each short stretch."""
    size = 2 * len(values) // _MOST_POINTS
    if size < 3:
        return time, values
    blocks = values[: len(values) // size * size].reshape(-1, size)
    starts = size * np.arange(len(blocks))
    kept = np.unique([0, *(starts + blocks.argmin(axis=1)), *(starts + blocks.argmax(axis=1)), len(values) - 1])
    return time[kept], values[kept]


def plot_fit(fit: Fit) -> Figure:
    record, pv = fit.record, fit.record.pv
    figure = new_figure(3, sharex=True, height_ratios=(2.2, 1, 1), row_height=1.8)
    output, residual, drive = figure.axes
    output.plot(*outline(pv.time, pv.values), ".", markersize=3, color="#7f9db9", label="measured")
    output.plot(*outline(pv.time, fit.predicted), color="C1", label="model")
    output.set(ylabel=literal(pv.name), title=literal(f"{fit.transfer or fit.model}, RMS {fit.rms:.3g}"))
    output.legend()
    residual.plot(*outline(pv.time, pv.values - fit.predicted), linewidth=0.8)
    residual.axhline(0, color=SETPOINT_COLOUR, linewidth=0.8)
    residual.set(ylabel="measured − model")
    time, values = outline(record.op.time, record.op.values)
    drive.step(np.r_[time[0], time, pv.time[-1]], np.r_[record.rest_op, values, values[-1]], where="post")
    drive.set(ylabel=literal(record.op.name), xlabel=time_label(record.time_unit))
    return figure
