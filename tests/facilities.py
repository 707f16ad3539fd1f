"""Small facility-location models, in which each customer is served whole by one site."""

import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro

KINDS = ["first stage alone", "binary state", "integer state", "continuous state"]


def facilities(seed, kind="binary state", sites=3, customers=4, outcomes=4, complete=True, sense=1, **components):
    """Without `complete`, nobody may be turned away. The crews and the loan are first decisions that are no state."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    sites, customers = range(sites), range(customers)
    m.build, m.serve = build, serve = sdro.Stage(), sdro.Stage()
    build.open = pyo.Var(sites, domain=pyo.Binary)
    build.crews, build.loan = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    build.staffed = pyo.Constraint(expr=2 * build.crews + build.loan >= sum(build.open.values()))
    paid = sum(rng.uniform(3, 9) * build.open[site] for site in sites) + 2 * build.crews + 1.4 * build.loan
    if kind in ("integer state", "continuous state"):
        build.size = pyo.Var(sites, domain=pyo.Integers if kind == "integer state" else pyo.Reals, bounds=(0, 1e9))
        build.opened = pyo.Constraint(sites, rule=lambda b, site: b.size[site] <= 5 * b.open[site])
        paid += sum(rng.uniform(1, 3) * build.size[site] for site in sites)
        capacity = [2.1 * build.size[site] for site in sites]
    else:
        capacity = [rng.uniform(6, 11) * build.open[site] for site in sites]
    serve.demand = sdro.RandomVar(customers, distribution=rng.uniform(1, 6, (outcomes, len(customers))).round(2))
    whole = pyo.UnitInterval if kind == "first stage alone" else pyo.Binary
    serve.assign = pyo.Var(customers, sites, domain=whole)
    serve.lost = pyo.Var(customers, bounds=(0, float(complete)))
    serve.once = pyo.Constraint(customers, rule=lambda b, who: sum(b.assign[who, :]) + b.lost[who] == 1)
    serve.room = pyo.Constraint(
        sites, rule=lambda b, site: sum(b.demand[who] * b.assign[who, site] for who in customers) <= capacity[site]
    )
    later = sum(rng.uniform(1, 6) * each for each in serve.assign.values())
    later += sum(7 * serve.demand[who] * serve.lost[who] for who in customers)
    build.cost = pyo.Objective(expr=sense * (paid - 11), sense=sense)
    serve.cost = pyo.Objective(expr=sense * later, sense=sense)
    for name, component in components.items():
        if component is not None:
            m.add_component(name, component)
    return m
