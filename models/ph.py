"""Neutralisation of a buffered acid stream; the pH is an algebraic variable. Seconds, cm, mL/s and mol/L.

After Hall and Seborg, 1989, and Henson and Seborg, 1994 (values as commonly quoted).
"""

from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import ConcreteModel, Constraint, Param, Var, sqrt

AREA = 207


def build():
    m = ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.q1 = Param(initialize=16.6, mutable=True)  # acid
    m.q2 = Param(initialize=0.55, mutable=True)  # buffer

    m.q3 = Var(m.t, initialize=15.6)  # base
    m.h = Var(m.t, initialize=14, bounds=(0, None))
    m.Wa = Var(m.t, initialize=-4e-4)  # the reaction invariants: charge, and carbonate
    m.Wb = Var(m.t, initialize=5e-4)
    m.pH = Var(m.t, initialize=7, bounds=(0, 14))
    m.dh = DerivativeVar(m.h)
    m.dWa = DerivativeVar(m.Wa)
    m.dWb = DerivativeVar(m.Wb)

    def mixing(m, t, W, acid, buffer, base):
        return (m.q1 * (acid - W[t]) + m.q2 * (buffer - W[t]) + m.q3[t] * (base - W[t])) / (AREA * m.h[t])

    def equilibrium(m, t):
        pH = m.pH[t]
        a, b = 10 ** (6.35 - pH), 10 ** (pH - 10.25)
        return m.Wa[t] + 10 ** (pH - 14) - 10 ** (-pH) + m.Wb[t] * (1 + 2 * b) / (1 + a + b) == 0

    m.level = Constraint(m.t, rule=lambda m, t: AREA * m.dh[t] == m.q1 + m.q2 + m.q3[t] - 8.75 * sqrt(m.h[t]))
    m.charge = Constraint(m.t, rule=lambda m, t: m.dWa[t] == mixing(m, t, m.Wa, 3e-3, -3e-2, -3.05e-3))
    m.carbonate = Constraint(m.t, rule=lambda m, t: m.dWb[t] == mixing(m, t, m.Wb, 0, 3e-2, 5e-5))
    m.equilibrium = Constraint(m.t, rule=equilibrium)
    return m
