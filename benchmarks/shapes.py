"""Small models of many shapes, on which the choice that `sdro` makes is fitted and tried."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro
from benchmarks.integer_models import generation_expansion, lot_sizing, unit_commitment
from benchmarks.integers import network


def two_stages() -> tuple[pyo.ConcreteModel, Any, Any, np.random.Generator]:
    m = pyo.ConcreteModel()
    m.first = sdro.Stage()
    m.second = sdro.Stage()
    m.first.rows = pyo.ConstraintList()
    m.second.rows = pyo.ConstraintList()
    return m, m.first, m.second, np.random.default_rng(0)


def newsvendor(products: int, outcomes: int, curved: bool = False, **components: Any) -> pyo.ConcreteModel:
    """Products that share only a budget."""
    m, buy, sell, rng = two_stages()
    items = range(products)
    buy.order = pyo.Var(items, bounds=(0, None))
    buy.rows.add(sum(buy.order.values()) <= 90 * products)
    sell.demand = sdro.RandomVar(items, distribution=rng.gamma(9, 11, (outcomes, products)))
    sell.short = pyo.Var(items, bounds=(0, None))
    for i in items:
        sell.rows.add(buy.order[i] + sell.short[i] >= sell.demand[i])
    penalty = sum(rng.uniform(3, 8) * sell.short[i] + (0.05 * sell.short[i] ** 2 if curved else 0) for i in items)
    m.cost = pyo.Objective(expr=sum(rng.uniform(1, 2) * buy.order[i] for i in items) + penalty)
    for name, component in components.items():
        m.add_component(name, component)
    return m


def capacity_plan(zones: int, outcomes: int) -> pyo.ConcreteModel:
    """Nineteen kinds of plant and one line in each zone of a ring, which is then run for six hours."""
    m, build, run, rng = two_stages()
    kinds = range(19)
    hours = list(range(6))
    output = rng.random((zones, len(kinds), len(hours)))
    price = rng.uniform(50, 120, (zones, len(kinds)))
    build.plant = pyo.Var(range(zones), kinds, bounds=(0, 30))
    build.line = pyo.Var(range(zones), bounds=(0, 100))
    run.demand = sdro.RandomVar(list(range(zones)), hours, distribution=rng.uniform(60, 140, (outcomes, zones, 6)))
    run.short = pyo.Var(range(zones), hours, bounds=(0, None))
    run.flow = pyo.Var(range(zones), hours)
    for z, h in run.flow:
        made = sum(output[z, k, h] * build.plant[z, k] for k in kinds)
        run.rows.add(made + run.short[z, h] + run.flow[(z - 1) % zones, h] - run.flow[z, h] >= run.demand[z, h])
        run.rows.add(run.flow[z, h] <= build.line[z])
        run.rows.add(-run.flow[z, h] <= build.line[z])
    building = sum(price[key] * build.plant[key] for key in build.plant) + 12 * sum(build.line.values())
    m.cost = pyo.Objective(expr=building + 300 * sum(run.short.values()))
    return m


def secure_dispatch(buses: int, outcomes: int) -> pyo.ConcreteModel:
    """Outputs and shares of the wind's error are set ahead. The second stage has no cost, and only checks the lines."""
    m, plan, run, rng = two_stages()
    plants = range(0, buses, 10)
    farms = range(5, buses, 20)
    lines = {(i, (i + 1) % buses) for i in range(buses)}
    lines |= {(i, (i + int(rng.integers(2, 12))) % buses) for i in range(0, buses, 2)}
    plan.power = pyo.Var(plants, bounds=(0, 400))
    plan.share = pyo.Var(plants, bounds=(0, 1))
    plan.rows.add(sum(plan.share.values()) == 1)
    run.wind = sdro.RandomVar(farms, distribution=rng.uniform(-30, 30, (outcomes, len(farms))))
    run.angle = pyo.Var(range(buses))
    run.flow = pyo.Var(sorted(lines), bounds=(-120, 120))
    made = {g: plan.power[g] - plan.share[g] * sum(run.wind.values()) for g in plants}
    for i, j in run.flow:
        run.rows.add(run.flow[i, j] == rng.uniform(5, 100) * (run.angle[i] - run.angle[j]))
    for i in range(buses):
        sent = sum(((i == tail) - (i == head)) * run.flow[tail, head] for tail, head in run.flow if i in (tail, head))
        run.rows.add(sent == made.get(i, 0) + (run.wind[i] if i in farms else 0) - 20)
    for g in plants:
        run.rows.add((0, made[g], 400))
    m.cost = pyo.Objective(expr=sum(rng.uniform(15, 35) * (plan.power[g] + 60 * plan.share[g]) for g in plants))
    return m


def day_ahead(units: int, outcomes: int, whole: bool = False) -> pyo.ConcreteModel:
    """Units with ramps are committed for a day, in fractions unless `whole`, and then follow a random load."""
    m, commit, run, rng = two_stages()
    hours = range(24)
    commit.on = pyo.Var(range(units), hours, domain=pyo.Binary if whole else pyo.UnitInterval)
    commit.start = pyo.Var(range(units), hours, bounds=(0, 1))
    usual = 42 + 21 * np.sin(np.arange(24) / 3.8)
    run.demand = sdro.RandomVar(hours, distribution=units * rng.normal(usual, 3.3, (outcomes, 24)))
    run.output = pyo.Var(range(units), hours, bounds=(0, None))
    run.shed = pyo.Var(hours, bounds=(0, None))
    on, start, output = commit.on, commit.start, run.output
    for t in hours:
        run.rows.add(sum(output[:, t]) + run.shed[t] == run.demand[t])
    for g, t in on:
        run.rows.add(output[g, t] <= 100 * on[g, t])
        run.rows.add(output[g, t] >= 40 * on[g, t])
        if t:
            stop = on[g, t - 1] - on[g, t] + start[g, t]
            commit.rows.add(stop >= 0)
            run.rows.add(output[g, t] - output[g, t - 1] <= 20 * on[g, t - 1] + 40 * start[g, t])
            run.rows.add(output[g, t - 1] - output[g, t] <= 20 * on[g, t] + 40 * stop)
    fuel = sum((20 + 36 * g / units) * output[g, t] for g, t in on)
    standing = sum((900 - 600 * g / units) * (on[g, t] + 2 * start[g, t]) for g, t in on)
    m.cost = pyo.Objective(expr=fuel + standing + 5000 * sum(run.shed.values()))
    return m


def transport(plants: int, shops: int, outcomes: int, whole: bool = False, soft: bool = True) -> pyo.ConcreteModel:
    """Plants are sized, or with `whole` opened, and then ship. Unless `soft`, every demand must be met."""
    m, build, ship, rng = two_stages()
    build.share = pyo.Var(range(plants), domain=pyo.Binary if whole else pyo.UnitInterval)
    ship.demand = sdro.RandomVar(range(shops), distribution=rng.uniform(2, 18, (outcomes, shops)))
    ship.sent = pyo.Var(range(plants), range(shops), bounds=(0, None))
    ship.lost = pyo.Var(range(shops), bounds=(0, None if soft else 0))
    for p in range(plants):
        ship.rows.add(sum(ship.sent[p, :]) <= 30 * shops / plants * build.share[p])
    for s in range(shops):
        ship.rows.add(sum(ship.sent[:, s]) + ship.lost[s] >= ship.demand[s])
    distance = np.linalg.norm(rng.random((plants, 1, 2)) - rng.random((shops, 2)), axis=2)
    building = sum(rng.uniform(60, 120) * shops / plants * share for share in build.share.values())
    shipping = sum(10 * distance[key] * ship.sent[key] for key in ship.sent)
    m.cost = pyo.Objective(expr=building + shipping + 30 * sum(ship.lost.values()))
    return m


def portfolio(assets: int, outcomes: int) -> pyo.ConcreteModel:
    """The second stage only adds up the loss, of which the tail counts."""
    m, buy, hold, rng = two_stages()
    buy.share = pyo.Var(range(assets), bounds=(0, 1))
    buy.rows.add(sum(buy.share.values()) == 1)
    returns = rng.normal(1.05, rng.uniform(0.05, 0.3, assets), (outcomes, assets)) + rng.normal(0, 0.05, (outcomes, 1))
    hold.growth = sdro.RandomVar(range(assets), distribution=returns)
    hold.wealth = pyo.Var()
    hold.rows.add(hold.wealth == sum(hold.growth[a] * buy.share[a] for a in range(assets)))
    hold.risk = sdro.CVaR(0.9)
    m.cost = pyo.Objective(expr=2 - hold.wealth)
    return m


def servers(sites: int, clients: int, outcomes: int) -> pyo.ConcreteModel:
    """Sites are opened, and each client who turns up is then assigned to one."""
    m, build, serve, rng = two_stages()
    build.open = pyo.Var(range(sites), domain=pyo.Binary)
    serve.present = sdro.RandomVar(range(clients), distribution=rng.integers(0, 2, (outcomes, clients)))
    serve.assign = pyo.Var(range(clients), range(sites), domain=pyo.Binary)
    serve.excess = pyo.Var(range(sites), bounds=(0, None))
    load = rng.integers(1, 25, (clients, sites))
    for s in range(sites):
        used = sum(load[c, s] * serve.assign[c, s] for c in range(clients))
        serve.rows.add(used <= 20 * clients / sites * build.open[s] + serve.excess[s])
    for c in range(clients):
        serve.rows.add(sum(serve.assign[c, :]) == serve.present[c])
    revenue = sum(load[key] * serve.assign[key] for key in serve.assign)
    building = sum(rng.integers(40, 80) * site for site in build.open.values())
    m.cost = pyo.Objective(expr=building - revenue + 1000 * sum(serve.excess.values()))
    return m


def batches(products: int, outcomes: int) -> pyo.ConcreteModel:
    """Any amount is ordered ahead, and a shortfall is then covered in whole batches."""
    m, buy, sell, rng = two_stages()
    items = range(products)
    buy.order = pyo.Var(items, bounds=(0, 100))
    buy.rows.add(sum(buy.order.values()) <= 45 * products)
    sell.demand = sdro.RandomVar(items, distribution=rng.uniform(20, 80, (outcomes, products)))
    sell.batches = pyo.Var(items, domain=pyo.NonNegativeIntegers, bounds=(0, 10))
    for i in items:
        sell.rows.add(buy.order[i] + 15 * sell.batches[i] >= sell.demand[i])
    m.cost = pyo.Objective(expr=sum(buy.order[i] + rng.uniform(25, 45) * sell.batches[i] for i in items))
    return m


def harvest(plots: int, years: int) -> pyo.ConcreteModel:
    """Each plot is cut once, and each year's sales must lie between limits that follow a random market."""
    rng = np.random.default_rng(0)
    wood = rng.uniform(3, 7, (plots, 1)) * 1.02 ** np.arange(years) * 25 / plots * years / 4
    cost = rng.uniform(5, 15, plots)
    markets = [(60, 27, 50), (45, 15, 33), (30, 10, 18)]  # the price, and the least and most that is sold

    def scenario(path: tuple[tuple[int, int, int], ...]) -> pyo.ConcreteModel:
        market = [(45, 30, 40), *path]
        m = pyo.ConcreteModel()
        m.cut = pyo.Var(range(plots), range(years), bounds=(0, 1))
        m.sold = pyo.Var(range(years), bounds=lambda m, t: market[t][1:])
        m.tally = pyo.Constraint(
            range(years), rule=lambda m, t: m.sold[t] == sum(wood[h, t] * m.cut[h, t] for h in range(plots))
        )
        m.once = pyo.Constraint(range(plots), rule=lambda m, h: sum(m.cut[h, :]) <= 1)
        gain = [market[t][0] * m.sold[t] - sum(cost[h] * m.cut[h, t] for h in range(plots)) for t in range(years)]
        m.profit = pyo.Objective(expr=sum(0.9**t * each for t, each in enumerate(gain)), sense=pyo.maximize)
        return m

    scenarios = [scenario(path) for path in itertools.product(markets, repeat=years - 1)]
    return sdro.from_scenarios(scenarios, first=[[f"cut[*,{t}]", f"sold[{t}]"] for t in range(years - 1)])


def cascade(reservoirs: int, months: int, outcomes: int, **components: Any) -> pyo.ConcreteModel:
    """Reservoirs on one river, beside three thermal plants."""
    rng = np.random.default_rng(0)
    dams = range(reservoirs)
    efficiency = rng.uniform(0.5, 1.5, reservoirs)
    m = pyo.ConcreteModel()

    def month(b: Any, t: int) -> None:
        inflows = rng.gamma(3, 3, (outcomes if t else 1, reservoirs)) * (1 + 0.6 * np.sin(t))
        b.inflow = sdro.RandomVar(dams, distribution=inflows)
        b.stored = pyo.Var(dams, bounds=(0, 60))
        b.released = pyo.Var(dams, bounds=(0, 40))
        b.spilled = pyo.Var(dams, bounds=(0, None))
        b.thermal = pyo.Var(range(3), bounds=lambda b, k: (0, 5 * reservoirs if k < 2 else None))
        b.rows = pyo.ConstraintList()
        for d in dams:
            arriving = b.inflow[d] + (b.released[d - 1] + b.spilled[d - 1] if d % 4 else 0)
            before = m.month[t - 1].stored[d] if t else 20
            b.rows.add(b.stored[d] + b.released[d] + b.spilled[d] == before + arriving)
        b.rows.add(sum(efficiency[d] * b.released[d] for d in dams) + sum(b.thermal.values()) >= 38 * reservoirs)
        b.cost = pyo.Objective(expr=10 * b.thermal[0] + 30 * b.thermal[1] + 100 * b.thermal[2])

    m.month = sdro.Stage(range(months), rule=month)
    for name, component in components.items():
        m.add_component(name, component)
    return m


def pension(assets: int, years: int, outcomes: int) -> pyo.ConcreteModel:
    """A fund is rebalanced at a fee, and pays dearly for ending below its target."""
    rng = np.random.default_rng(0)
    kinds = range(assets)
    spread = np.linspace(0.01, 0.25, assets)
    m = pyo.ConcreteModel()

    def year(b: Any, t: int) -> None:
        b.held = pyo.Var(kinds, bounds=(0, None))
        if not t:
            b.budget = pyo.Constraint(expr=sum(b.held.values()) == 100)
            return
        b.growth = sdro.RandomVar(kinds, distribution=rng.normal(1.01 + spread / 4, spread, (outcomes, assets)))
        b.bought = pyo.Var(kinds, bounds=(0, None))
        b.sold = pyo.Var(kinds, bounds=(0, None))
        b.trade = pyo.Constraint(
            kinds, rule=lambda b, k: b.held[k] == b.growth[k] * m.year[t - 1].held[k] + b.bought[k] - b.sold[k]
        )
        b.cash = pyo.Constraint(expr=1.01 * sum(b.bought.values()) == 0.99 * sum(b.sold.values()))
        if t == years - 1:
            b.short = pyo.Var(bounds=(0, None))
            b.target = pyo.Constraint(expr=sum(b.held.values()) + b.short >= 100 * 1.08**t)
            b.cost = pyo.Objective(expr=10 * b.short - sum(b.held.values()))

    m.year = sdro.Stage(range(years), rule=year)
    return m


# The prices were fitted on the models in the even places. The others were seen meanwhile, unlike `fresh_shapes`.
SHAPES: dict[str, Callable[[], pyo.ConcreteModel]] = {
    "newsvendor, 3 products, 5,000 outcomes": partial(newsvendor, 3, 5000),
    "newsvendor, 40 products, 500 outcomes": partial(newsvendor, 40, 500),
    "newsvendor, 400 products, 50 outcomes": partial(newsvendor, 400, 50),
    "newsvendor, 1,500 products, 8 outcomes": partial(newsvendor, 1500, 8),
    "newsvendor, quadratic, 10 products, 100 outcomes": partial(newsvendor, 10, 100, curved=True),
    "newsvendor, quadratic, 60 products, 10 outcomes": partial(newsvendor, 60, 10, curved=True),
    "newsvendor, Wasserstein, 60 products, 30 outcomes": lambda: newsvendor(60, 30, ambiguity=sdro.Wasserstein(50)),
    "newsvendor, chi-squared, 20 products, 100 outcomes": lambda: newsvendor(20, 100, ambiguity=sdro.ChiSquared(0.3)),
    "capacity, 600 states, 10 outcomes": partial(capacity_plan, 30, 10),
    "capacity, 1,200 states, 4 outcomes": partial(capacity_plan, 60, 4),
    "capacity, 100 states, 200 outcomes": partial(capacity_plan, 5, 200),
    "capacity, 240 states, 60 outcomes": partial(capacity_plan, 12, 60),
    "feasibility only, 120 buses, 100 outcomes": partial(secure_dispatch, 120, 100),
    "feasibility only, 60 buses, 300 outcomes": partial(secure_dispatch, 60, 300),
    "feasibility only, 200 buses, 10 outcomes": partial(secure_dispatch, 200, 10),
    "transport, no lost sales, 100 outcomes": partial(transport, 15, 30, 100, soft=False),
    "day ahead, relaxed, 12 units, 5 outcomes": partial(day_ahead, 12, 5),
    "day ahead, relaxed, 5 units, 60 outcomes": partial(day_ahead, 5, 60),
    "transport, 10 plants, 300 outcomes": partial(transport, 10, 20, 300),
    "transport, 40 plants, 30 outcomes": partial(transport, 40, 40, 30),
    "portfolio, 20 assets, 3,000 outcomes": partial(portfolio, 20, 3000),
    "portfolio, 200 assets, 300 outcomes": partial(portfolio, 200, 300),
    "harvest, 25 plots, 27 paths": partial(harvest, 25, 4),
    "harvest, 12 plots, 81 paths": partial(harvest, 12, 5),
    "cascade, 4 dams, one path of 200 months": partial(cascade, 4, 200, 1),
    "cascade, 40 dams, one path of 24 months": partial(cascade, 40, 24, 1),
    "cascade, 2 dams, 8,000 paths": partial(cascade, 2, 4, 20),
    "cascade, 4 dams, 4,096 paths": partial(cascade, 4, 7, 4),
    "cascade, 30 dams, 81 paths": partial(cascade, 30, 5, 3),
    "cascade, 12 dams, 512 paths": partial(cascade, 12, 10, 2),
    "cascade, CVaR, 8 dams, 625 paths": lambda: cascade(8, 5, 5, risk=sdro.CVaR(0.8, 0.5)),
    "cascade, CVaR, 20 dams, 64 paths": lambda: cascade(20, 4, 4, risk=sdro.CVaR(0.8, 0.5)),
    "pension, 4 assets, 3,375 paths": partial(pension, 4, 4, 15),
    "pension, 20 assets, 256 paths": partial(pension, 20, 5, 4),
    "network design, 28 arcs, 3 outcomes": partial(network, 8, 28, 5, 3),
    "network design, 20 arcs, 30 outcomes": partial(network, 7, 20, 4, 30),
    "facilities, 10 plants, 60 outcomes": partial(transport, 10, 15, 60, whole=True),
    "facilities, 25 plants, 5 outcomes": partial(transport, 25, 25, 5, whole=True),
    "servers, 5 sites, 30 outcomes": partial(servers, 5, 20, 30),
    "servers, 8 sites, 4 outcomes": partial(servers, 8, 20, 4),
    "batches, 3 products, 20 outcomes": partial(batches, 3, 20),
    "batches, 10 products, 6 outcomes": partial(batches, 10, 6),
    "day ahead, 5 units, 4 outcomes": partial(day_ahead, 5, 4, whole=True),
    "day ahead, 3 units, 25 outcomes": partial(day_ahead, 3, 25, whole=True),
    "lot sizing, whole, 64 paths": partial(lot_sizing, 4, whole=True),
    "lot sizing, 2 items, 27 paths": partial(lot_sizing, 4, 2, 3),
    "hourly commitment, 256 paths": partial(unit_commitment, 5),
    "hourly commitment, ramps, 27 paths": partial(unit_commitment, 4, 5, 3, ramps=True),
    "generation expansion, 256 paths": partial(generation_expansion, 5),
    "lot sizing, 3 items, one path": partial(lot_sizing, 12, 3, 1),
}
