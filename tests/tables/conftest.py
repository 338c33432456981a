import pytest

import optune


@pytest.fixture(scope="session")
def tanks():
    return optune.load_study("two_tanks_casadi")


@pytest.fixture(scope="session")
def plain(tanks):
    return optune.build_table(tanks, plain=True)


@pytest.fixture(scope="session")
def strip(tanks):
    """An audited table of the rises from 2 m, up to 1 mm below the limit."""
    return optune.build_table(tanks.replace(starts=[2], targets=[2, 2.5, 2.999]))


@pytest.fixture(scope="session")
def lag():
    """A plant that is quick to tune. Its gain is a parameter, and its input limit puts y = 3*k out of reach."""
    return optune.Study(
        transfer="k/((4*s+1)*(s+1))",
        parameters={"k": 1},
        loops=[optune.Loop(input="u", output="y", type="PI")],
        limits={"u": [-3, 3]},
        ms=1.6,
        horizon=100,
        starts=[0],
        targets=[1, 1.5, 2],
    )


@pytest.fixture(scope="session")
def tanks_by_scipy():
    """Return a function that gives the least margin, as a share of span, and the IAE of a two-tank move."""
    import numpy as np
    from scipy.integrate import solve_ivp

    def simulate(pid, start, target, k=0.0105):
        def flow(h2, measured, integral):
            return k * start**0.5 + pid.kc * (target - measured - pid.td * (h2 - measured) / 10) + integral

        def rates(_, state):
            h1, h2, measured, integral, _ = state
            first, second = k * h1**0.5, k * h2**0.5
            tanks = (flow(h2, measured, integral) - first) / 3.8, (first - second) / 2.54
            return *tanks, (h2 - measured) / 10, pid.ki * (target - measured), abs(target - h2)

        times = np.append(0, np.geomspace(1, 20000, 1500))
        states = solve_ivp(rates, (0, 20001), [start] * 3 + [0, 0], "LSODA", times, rtol=1e-8, atol=1e-11).y
        shares = np.append((states[:2] - 1) / 2, flow(*states[1:4]) / 0.04)
        return min(shares.min(), 1 - shares.max()), states[4, -1]

    return simulate
