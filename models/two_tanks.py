"""Two tanks in series, with a lagging sensor on the second level. Metres and seconds.

From Ahamad, Choong, Yunus, Chuah and Vassiliadis, "Dynamic Optimization for Controller Tuning with Embedded Safety
and Response Quality Measures", 2011.
"""

from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import ConcreteModel, Constraint, NonNegativeReals, Param, Var, sqrt


def build():
    m = ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = Param(initialize=0.0105, mutable=True)  # outflow is k * sqrt(level)

    m.F = Var(m.t, initialize=0.015)  # feed to the first tank
    m.h1 = Var(m.t, initialize=2, within=NonNegativeReals)
    m.h2 = Var(m.t, initialize=2, within=NonNegativeReals)
    m.hm = Var(m.t, initialize=2)  # h2 as measured
    m.dh1 = DerivativeVar(m.h1)
    m.dh2 = DerivativeVar(m.h2)
    m.dhm = DerivativeVar(m.hm)

    m.tank1 = Constraint(m.t, rule=lambda m, t: 3.80 * m.dh1[t] == m.F[t] - m.k * sqrt(m.h1[t]))
    m.tank2 = Constraint(m.t, rule=lambda m, t: 2.54 * m.dh2[t] == m.k * (sqrt(m.h1[t]) - sqrt(m.h2[t])))
    m.sensor = Constraint(m.t, rule=lambda m, t: 10 * m.dhm[t] == m.h2[t] - m.hm[t])
    return m
