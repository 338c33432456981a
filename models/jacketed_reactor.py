"""An exothermic reactor cooled through its jacket, for cascade control. Minutes, kelvin, mol/L and L/min.

The reaction is that of Henson and Seborg, Nonlinear Process Control, 1997. The jacket, valve and sensors are ours.
"""

import casadi as ca


def build():
    c, T, Tj, flow, Tm, Tjm = (ca.SX.sym(name) for name in ("c", "T", "Tj", "flow", "Tm", "Tjm"))
    valve, coolant = ca.SX.sym("valve"), ca.SX.sym("coolant")
    reaction = 7.2e10 * ca.exp(-8750 / T) * c
    cooling = 5e4 / 23900 * (T - Tj)
    return {
        "x": ca.vertcat(c, T, Tj, flow, Tm, Tjm),
        "u": valve,
        "p": coolant,
        "ode": ca.vertcat(
            1 - c - reaction,
            350 - T + 5e4 / 239 * reaction - cooling,
            flow / 40 * (coolant - Tj) + 0.15 * cooling,
            (valve - flow) / 0.05,
            (T - Tm) / 0.05,
            (Tj - Tjm) / 0.03,
        ),
    }
