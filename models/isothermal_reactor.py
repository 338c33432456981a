"""A stirred reactor with a second-order reaction, whose feed flow F controls the concentration CA.

From the article that introduces REOP (Regression and Optimisation) for on-line PID adaptation.
"""

from casadi import SX, inf


def build():
    CA, F, k = SX.sym("CA"), SX.sym("F"), SX.sym("k")
    volume, feed = 5, 0.925
    return {
        "x": CA,
        "u": F,
        "p": k,
        "ode": F / volume * (feed - CA) - k * CA**2,
        "values": {"k": 0.5, "F": 0.085, "CA": 0.16},
        "bounds": {"CA": (0, feed), "F": (0, inf)},
    }
