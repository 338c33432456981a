"""A tank that drains through a valve with the coefficient C.

From the article that introduces REOP (Regression and Optimisation) for on-line PID adaptation.
"""

from casadi import SX, if_else, inf, sqrt


def build():
    h, u, C = SX.sym("h"), SX.sym("u"), SX.sym("C")
    area = 2
    return {
        "x": h,
        "u": u,
        "p": C,
        "ode": (u - C * if_else(h > 0, sqrt(h), 0)) / area,
        "values": {"C": 2, "u": 6, "h": 9},
        "bounds": {"h": (0, inf)},
    }
