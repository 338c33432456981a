"""An exothermic stirred reactor, unstable between about 335 and 380 K. Minutes, kelvin and mol/L.

After Henson and Seborg, "Nonlinear Process Control", 1997 (values as commonly quoted). The sensor lag is added here.
"""

from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import ConcreteModel, Constraint, Expression, Param, Var, exp


def build():
    m = ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.feed_temperature = Param(initialize=350, mutable=True)
    m.feed_concentration = Param(initialize=1, mutable=True)
    m.UA = Param(initialize=5e4, mutable=True)  # J/(min K)

    m.Tc = Var(m.t, initialize=300)  # coolant
    m.c = Var(m.t, initialize=0.5, bounds=(0, None))
    m.T = Var(m.t, initialize=350, bounds=(0, None))
    m.Tm = Var(m.t, initialize=350)  # T as measured
    m.dc = DerivativeVar(m.c)
    m.dT = DerivativeVar(m.T)
    m.dTm = DerivativeVar(m.Tm)
    m.r = Expression(m.t, rule=lambda m, t: 7.2e10 * exp(-8750 / m.T[t]) * m.c[t])

    def heat_balance(m, t):
        return m.dT[t] == m.feed_temperature - m.T[t] + 5e4 / 239 * m.r[t] + m.UA / 23900 * (m.Tc[t] - m.T[t])

    m.mass = Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed_concentration - m.c[t] - m.r[t])
    m.heat = Constraint(m.t, rule=heat_balance)
    m.sensor = Constraint(m.t, rule=lambda m, t: 0.05 * m.dTm[t] == m.T[t] - m.Tm[t])
    return m
