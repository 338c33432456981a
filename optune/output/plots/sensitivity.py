"""The sensitivity function, whose peak is Ms."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from optune.analysis.check import CaseCheck
from optune.analysis.margins import magnitude
from optune.core.study import Study
from optune.output.plots.canvas import draw_limits, literal, new_figure

_MOST_PANELS = 4


def plot_sensitivity(study: Study, checks: Mapping[str, CaseCheck]) -> Figure:
    """Plot |S| of each loop for some labelled settings: solid at the target, dashed at the start, none if unstable."""
    figure = new_figure(min(len(study.loops), _MOST_PANELS), row_height=1.7, sharex=True)
    crossovers = [found.crossover for check in checks.values() for found in check.margins if found.crossover]
    for index, axes in enumerate(figure.axes):
        for colour, (label, check) in enumerate(checks.items()):
            for where, open_loop in check.open_loops.items():
                if open_loop.is_stable:
                    omega = open_loop.sweep[0]
                    if crossovers:
                        omega = np.geomspace(min(crossovers) / 30, min(max(crossovers) * 50, omega[-1]), 600)
                    style = {"color": f"C{colour}", "linestyle": "-" if where == "target" else "--"}
                    axes.semilogx(omega, magnitude(open_loop, "ms", index, omega), label=f"{label}, {where}", **style)
        draw_limits(axes, (-math.inf, study.ms or math.inf))
        axes.set_ylabel(f"|S| of {literal(study.loops[index].label)}")
    figure.axes[0].legend(frameon=False, fontsize=9)
    figure.axes[-1].set_xlabel(f"frequency (rad/{literal(study.time_unit or 'time unit')})")
    return figure
