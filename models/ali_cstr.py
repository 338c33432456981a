"""An exothermic stirred reactor in dimensionless form: x1 is the concentration and x2 the temperature.

From Ali, "On-line Tuning Strategy for PI Control Algorithms". The paper's mass balance lacks the factor x1 in the
reaction rate, without which the steady state that it quotes is none; it is restored here.
"""

from casadi import SX, exp


def build():
    x1, x2, u1, u2, x1f, x2f, s = (SX.sym(name) for name in ("x1", "x2", "u1", "u2", "x1f", "x2f", "s"))
    rate = 0.072 * x1 * exp(x2 / (1 + x2 / 20))
    return {
        "x": [x1, x2],
        "u": [u1, u2],  # the feed flow and the coolant's temperature
        "p": [x1f, x2f, s],  # the feed's concentration and temperature, and the heat transfer
        "ode": [u1 * (x1f - x1) - rate, 8 * rate - (u1 + s) * x2 + s * u2 + u1 * x2f],
        "values": {"x1f": 1, "x2f": 0, "s": 0.3, "u1": 1, "u2": 0, "x1": 0.856, "x2": 0.886},
    }
