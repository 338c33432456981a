"""A conical tank, whose time constant grows twentyfold from h = 15 to h = 50. Seconds, cm and mL/s.

The usual textbook form, with values chosen for this example.
"""

from casadi import SX, inf, pi, sqrt


def build():
    h, q, k = (SX.sym(name) for name in ("h", "q", "k"))  # level, inflow, outlet coefficient
    return {
        "x": h,
        "u": q,
        "p": k,
        "ode": (q - k * sqrt(h)) / (pi * (h / 4) ** 2),
        "values": {"k": 16, "h": 30, "q": 90},
        "bounds": {"h": (0, inf)},
    }
