"""A continuous bioreactor with substrate inhibition, which is unstable at a biomass near 1. Hours and g/L.

Example 4 of Jeng, "Data-Based Tuning of PID Controllers: A Combined Model-Reference and VRFT Method", 2018.
"""

from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import ConcreteModel, Constraint, Expression, NonNegativeReals, Param, Var


def build():
    m = ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.feed = Param(initialize=4, mutable=True)  # substrate in the feed
    m.max_growth = Param(initialize=0.53, mutable=True)
    m.saturation = Param(initialize=0.12, mutable=True)
    m.inhibition = Param(initialize=0.4545, mutable=True)
    m.biomass_yield = Param(initialize=0.4, mutable=True)

    m.D = Var(m.t, initialize=0.3)  # dilution rate
    m.biomass = Var(m.t, initialize=0.995103, within=NonNegativeReals)
    m.substrate = Var(m.t, initialize=1.512243, within=NonNegativeReals)
    m.dbiomass = DerivativeVar(m.biomass)
    m.dsubstrate = DerivativeVar(m.substrate)

    def growth(m, t):
        return m.max_growth * m.substrate[t] / (m.saturation + m.substrate[t] + m.inhibition * m.substrate[t] ** 2)

    def substrate_balance(m, t):
        return m.dsubstrate[t] == m.D[t] * (m.feed - m.substrate[t]) - m.growth[t] * m.biomass[t] / m.biomass_yield

    m.growth = Expression(m.t, rule=growth)
    m.biomass_balance = Constraint(m.t, rule=lambda m, t: m.dbiomass[t] == (m.growth[t] - m.D[t]) * m.biomass[t])
    m.substrate_balance = Constraint(m.t, rule=substrate_balance)
    return m
