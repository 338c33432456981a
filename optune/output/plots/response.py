"""Responses against their limits."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from optune.analysis.response import Response
from optune.core.study import Study
from optune.output.plots.canvas import SETPOINT_COLOUR, draw_limits, literal, new_figure, time_label

if TYPE_CHECKING:
    from optune.analysis.verification import Verification

_MOST_PANELS, _MOST_CASES = 8, 6


def plot_verification(result: "Verification") -> Figure:
    """Plot the nominal cases, and for each limit the case that comes nearest to it."""
    cases = list(enumerate(result.cases))
    nearest = [
        index
        for limit in sorted(result.limits, key=lambda limit: limit.share)
        for index, check in cases
        if limit.kind != "settled" and any(own is limit for own in check.limits)
    ]
    nominal = [index for index, check in cases if not check.case.uncertain]
    chosen = list(dict.fromkeys([nominal[0], *nearest, *nominal]))[:_MOST_CASES]
    responses = {str(result.cases[index].case): result.response(index) for index in sorted(chosen)}
    figure = plot_responses(result.study, responses)
    verdict = "verified" if result.verified else "NOT VERIFIED"
    figure.suptitle(f"{'; '.join(map(str, result.pids))} ({verdict})", fontsize=11)
    return figure


def plot_responses(study: Study, responses: Mapping[str, Response]) -> Figure:
    """Plot labelled responses over one another: the outputs, the inputs, and all that is limited."""
    names = [*(loop.output for loop in study.loops), *(loop.input for loop in study.loops), *study.limits]
    names = list(dict.fromkeys(names))[:_MOST_PANELS]
    setpoints = {loop.output: loop.setpoint_name for loop in study.loops if loop.setpoint_name not in names}
    responses = {label: response for label, response in responses.items() if len(response.nodes)}
    figure = new_figure(len(names), sharex=True)
    for axes, name in zip(figure.axes, names, strict=True):
        for label, response in responses.items():
            if name in setpoints and setpoints[name] in response.names:
                axes.plot(*response.curve(setpoints[name], 2), color=SETPOINT_COLOUR, linewidth=0.8, linestyle=":")
            axes.plot(*response.curve(name, 8), label=literal(label), linewidth=1.5)
        draw_limits(axes, study.limits[name].range if name in study.limits else (-math.inf, math.inf))
        axes.set_ylabel(literal(name))
    if responses:
        end = max(_active_time(response, names) for response in responses.values())
        figure.axes[0].set_xlim(-0.01 * end, end)
        figure.axes[0].legend(frameon=False, fontsize=9)
    figure.axes[-1].set_xlabel(time_label(study.time_unit))
    return figure


def _active_time(response: Response, names: Sequence[str]) -> float:
    """Return a time a little after the signals have all but stopped; horizons are often far longer."""
    away = np.stack([np.abs(response.of(name)[:, 0] - response.of(name)[-1, 0, 3]).max(axis=1) for name in names])
    moving = np.flatnonzero((away > 0.01 * away.max(axis=1, keepdims=True)).any(axis=0))
    return float(min(response.edges[-1], 1.4 * response.edges[moving.max(initial=len(away[0]) // 2) + 1]))
