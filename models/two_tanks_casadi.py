"""The plant of two_tanks.py, written for CasADi. Metres and seconds.

From Ahamad, Choong, Yunus, Chuah and Vassiliadis, "Dynamic Optimization for Controller Tuning with Embedded Safety
and Response Quality Measures", 2011.
"""

from casadi import SX, inf, sqrt


def build():
    h1, h2, hm, F, k = (SX.sym(name) for name in ("h1", "h2", "hm", "F", "k"))
    return {
        "x": [h1, h2, hm],
        "u": F,
        "p": k,
        "ode": [(F - k * sqrt(h1)) / 3.80, k * (sqrt(h1) - sqrt(h2)) / 2.54, (h2 - hm) / 10],
        "values": {"k": 0.0105, "F": 0.015, "h1": 2, "h2": 2, "hm": 2},
        "bounds": {"h1": (0, inf), "h2": (0, inf)},
    }
