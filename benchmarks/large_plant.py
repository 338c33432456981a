"""Time and memory of one transition against the number of states, on a heated rod with radiation losses.

Run: ./run python benchmarks/large_plant.py
"""

import os
import resource
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # CPU time would count the idle spinning of further threads

import casadi as ca

import optune


def rod(cells):
    """A rod heated at one end; the temperature of the other end is controlled."""
    temperature, heat = ca.SX.sym("T", cells), ca.SX.sym("heat")
    conducted = ca.vertcat(heat, cells * (temperature[:-1] - temperature[1:]), 0)
    radiated = 0.2 * (temperature**4 - 1)
    model = {"x": temperature, "u": heat, "ode": cells * (conducted[:-1] - conducted[1:]) - radiated}
    loop = optune.Loop(input="heat", output=f"T_{cells - 1}")
    return optune.Study(model=model, loops=[loop], limits={"T_0": [1, 2.2], "heat": [0, 4]})


def main():
    optune.tune(rod(5), start=1.1, target=1.4)  # imports are not counted
    seconds = {}
    for cells in (20, 50, 100, 200):
        began = time.process_time()
        result = optune.tune(rod(cells), start=1.1, target=1.4, progress=False)
        seconds[cells] = time.process_time() - began
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{cells:4} states: {seconds[cells]:5.2f} s CPU ({seconds[cells] / seconds[20]:.1f} times that of 20), "
            f"peak {megabytes:.0f} MB, IAE {result.cost:.5g}, verified {result.verified}"
        )


if __name__ == "__main__":
    main()
