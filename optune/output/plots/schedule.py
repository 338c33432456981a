"""A schedule over the table that it stands in for."""

from matplotlib.figure import Figure

from optune.output.plots.canvas import SETPOINT_COLOUR, literal, new_figure
from optune.tables.schedule_result import Schedule, value_of

_MOST_PANELS = 8


def plot_schedule(schedule: Schedule) -> Figure:
    table, headings = schedule.table, schedule.headings[1 : 1 + _MOST_PANELS]
    cells = [cell for cell in table.grid_cells if cell.verified]
    values = [value_of(schedule.on, table.region, cell.move) for cell in cells]
    optima = [schedule.columns.exact(cell.pids, cell.decisions) for cell in cells]
    span = [min(*values, *schedule.points), *schedule.points, max(*values, *schedule.points)]
    figure = new_figure(len(headings), sharex=True)
    for index, (axes, heading) in enumerate(zip(figure.axes, headings, strict=True)):
        own = [row[1 + index] for row in schedule.rows]
        axes.plot(values, [row[index] for row in optima], ".", color=SETPOINT_COLOUR, label="optima of the grid")
        axes.plot(span, [own[0], *own, own[-1]], "o-", markevery=slice(1, -1), label="schedule")
        axes.set_ylabel(literal(heading))
    figure.axes[0].legend(frameon=False, fontsize=9)
    figure.axes[-1].set_xlabel(literal(schedule.on))
    figure.suptitle(f"Schedule of {len(schedule.rows)} points ({schedule.status})", fontsize=11)
    return figure
