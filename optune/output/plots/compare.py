"""The responses of rival settings in one plot."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from optune.output.plots.canvas import literal
from optune.output.plots.response import plot_responses

if TYPE_CHECKING:
    from optune.tuners.compare import Comparison

_STANDING_OUT = {"optimum": 2.6, "current": 1.8}  # line widths


def plot_comparison(comparison: "Comparison") -> Figure:
    """Plot the first case for all stable settings; those that are not verified are dashed."""
    stable = {name: result for name, result in comparison.results.items() if result.stable}
    figure = plot_responses(comparison.study, {name: result.response() for name, result in stable.items()})
    for axes in figure.axes:
        for line in axes.lines:
            for name in (name for name in stable if literal(name) == line.get_label()):
                line.set(linewidth=_STANDING_OUT.get(name, 1.1), linestyle="-" if stable[name].verified else "--")
                line.set(zorder=2 + (name in _STANDING_OUT))
        _zoom(axes, [literal(name) for name, result in stable.items() if result.verified])
    if stable:
        figure.axes[0].get_legend().remove()  # type: ignore[union-attr]
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.set_figwidth(figure.get_figwidth() + 1.5)
    cases = [str(result.cases[0].case) for result in comparison.results.values()][:1]
    dashed = ["dashed: not verified"] * any(not result.verified for result in stable.values())
    left_out = [name for name in comparison.results if name not in stable]
    unstable = [f"unstable: {', '.join(left_out)}"] if left_out else []
    figure.suptitle(literal("; ".join([*cases, *dashed, *unstable])), fontsize=11)
    return figure


def _zoom(axes: Axes, labels: list[str]) -> None:
    """Show no more than the span of the labelled lines again on each side, so that a wild one cannot flatten them."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata()) for line in axes.lines if line.get_label() in labels)])
    if len(values) and (span := np.ptp(values)):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, values.min() - span), min(high, values.max() + span))
