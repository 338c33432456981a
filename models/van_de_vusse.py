"""The isothermal Van de Vusse reactor (A -> B -> C, 2A -> D), in which cB first moves the wrong way. Hours and mol/L.

After Bequette, "Process Control", 2003 (values as commonly quoted).
"""

from casadi import SX, inf


def build():
    cA, cB, D, feed = (SX.sym(name) for name in ("cA", "cB", "D", "feed"))  # D is the dilution rate
    return {
        "x": [cA, cB],
        "u": D,
        "p": feed,
        "ode": [D * (feed - cA) - 50 * cA - 10 * cA**2, 50 * cA - (100 + D) * cB],
        "values": {"feed": 10},
        "bounds": {"cA": (0, inf), "cB": (0, inf)},
    }
