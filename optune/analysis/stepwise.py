"""A simulation of sampled loops that is led one sample at a time, and can be saved as plain data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optune.analysis.history import History
from optune.analysis.point import Point
from optune.analysis.simulator import Simulation
from optune.core.loop import inner_of
from optune.model.buffered import Array


class Stepwise(Simulation):
    """All its loops are sampled, and it watches their measurements."""

    def measured(self, signals: Mapping[str, float]) -> Array:
        """Return what reaches each controller now, without its offset. `signals` come from `read`."""
        loops = enumerate(self.loop.loops)
        return np.array([self[i, "sensed"] if loop.measurement_delay else signals[loop.sensed] for i, loop in loops])

    @property
    def outputs(self) -> Array:
        """What each controller is sending."""
        return np.array([self[index, "output"] for index in range(len(self.loop.loops))])

    def act(self) -> None:
        """Let the controllers that are due act, without advancing."""
        self._load()
        self._cross_breaks(sampling=True)
        self._carry[:] = self._stepper.carry.array

    def point(self) -> Point:
        """Return the plant's present state, with the inputs that were last sent."""
        plant, loops = self.loop.plant, self.loop.loops
        unknowns = [self[name] for name in plant.states + plant.algebraics]
        stacked = np.concatenate([unknowns, self.parameters[: len(plant.knowns)]])
        for index, loop in enumerate(loops):
            if inner_of(loops, index) is None:
                stacked[plant.index[loop.input]] += self[index, "output"]
        return Point(plant, stacked)

    def snapshot(self) -> dict[str, Any]:
        """Return all that `restore` needs to go on exactly from here, as JSON data."""
        past = self._history
        return {
            "clock": [self.time, self._length, self._last_length, self._slow_time],
            "trips": self._trips,
            "samples": list(self._samples_taken.values()),
            "ramps": [list(ramp) for ramp in self._ramp_ends.items()],
            "constants": self._constants.tolist(),
            "carry": self._carry.tolist(),
            "starts": list(past.starts),
            "lengths": list(past.lengths),
            "nodes": [nodes.tolist() for nodes in past.nodes],
            "arrivals": [list(arrival) for arrival in past.arrivals],
        }

    def restore(self, data: Mapping[str, Any]) -> None:
        """Go on from the snapshot of a simulation of the same plant, loops and signals."""
        self.time, self._length, self._last_length, self._slow_time = data["clock"]
        self._trips = data["trips"]
        self._samples_taken = dict(zip(self._samples_taken, data["samples"], strict=True))
        self._ramp_ends = {int(index): end for index, end in data["ramps"]}
        self._constants[:], self._carry[:] = data["constants"], data["carry"]
        nodes = [np.array(step, dtype=float).reshape(-1, 4) for step in data["nodes"]]
        arrivals = [(time, trips) for time, trips in data["arrivals"]]
        self._history = History(self.loop.delays, list(data["starts"]), list(data["lengths"]), nodes, arrivals)
