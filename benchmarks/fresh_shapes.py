"""Models that no rule or price was tuned on. Whoever tunes on one moves it to `shapes`, and writes another."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro
from benchmarks.shapes import two_stages


def backbone(cities: int, sources: int, outcomes: int) -> pyo.ConcreteModel:
    """A budget of capacity is spread over a ring with chords. Traffic from a few sources is then routed, or blocked."""
    m, build, route, rng = two_stages()
    links = sorted({(i, (i + step) % cities) for i in range(cities) for step in (1, int(rng.integers(2, cities // 2)))})
    arcs = [*links, *((head, tail) for tail, head in links)]
    pairs = [(s, c) for s in range(sources) for c in range(cities) if c != s]
    build.capacity = pyo.Var(links, bounds=(0, None))
    build.rows.add(sum(build.capacity.values()) <= 20 * len(pairs))
    route.traffic = sdro.RandomVar(pairs, distribution=rng.exponential(8, (outcomes, len(pairs))))
    route.flow = pyo.Var(range(sources), arcs, bounds=(0, None))
    route.blocked = pyo.Var(pairs, bounds=(0, None))
    for s, c in pairs:
        kept = sum(((head == c) - (tail == c)) * route.flow[s, tail, head] for tail, head in arcs if c in (tail, head))
        route.rows.add(kept + route.blocked[s, c] == route.traffic[s, c])
    for tail, head in links:
        route.rows.add(sum(route.flow[:, tail, head]) + sum(route.flow[:, head, tail]) <= build.capacity[tail, head])
    m.cost = pyo.Objective(expr=sum(route.blocked.values()))
    return m


def fleet(zones: int, days: int, outcomes: int) -> pyo.ConcreteModel:
    """Trucks are placed, and then carry loads to the next few zones for some days, or drive there empty."""
    m, place, drive, rng = two_stages()
    trips = [(z, (z + step) % zones, d) for z in range(zones) for step in (1, 2, 5) for d in range(days)]
    place.trucks = pyo.Var(range(zones), bounds=(0, None))
    loads = rng.poisson(rng.uniform(1, 8, len(trips)), (outcomes, len(trips)))
    drive.loads = sdro.RandomVar(trips, distribution=loads)
    drive.full = pyo.Var(trips, bounds=lambda b, *trip: (0, b.loads[trip]))
    drive.empty = pyo.Var(trips, bounds=(0, None))
    drive.idle = pyo.Var(range(zones), range(days), bounds=(0, None))
    for z, d in drive.idle:
        leaving = drive.idle[z, d] + sum(drive.full[z, :, d]) + sum(drive.empty[z, :, d])
        if d:
            drive.rows.add(
                leaving == drive.idle[z, d - 1] + sum(drive.full[:, z, d - 1]) + sum(drive.empty[:, z, d - 1])
            )
        else:
            drive.rows.add(leaving == place.trucks[z])
    earned = sum(rng.uniform(8, 20) * drive.full[trip] - 3 * drive.empty[trip] for trip in trips)
    m.profit = pyo.Objective(expr=earned - 6 * days * sum(place.trucks.values()), sense=pyo.maximize)
    return m


def assembly(parts: int, products: int, outcomes: int, whole: bool = False, risk: Any = None) -> pyo.ConcreteModel:
    """Parts are bought ahead, and products of six parts each are assembled to order, with `whole` in whole numbers."""
    m, buy, make, rng = two_stages()
    needs = np.array([rng.permutation(parts) < 6 for _ in range(products)]) * rng.integers(1, 4, (products, parts))
    price = rng.uniform(1, 5, parts)
    buy.stock = pyo.Var(range(parts), bounds=(0, None), domain=pyo.Integers if whole else pyo.Reals)
    make.orders = sdro.RandomVar(range(products), distribution=rng.poisson(4, (outcomes, products)))
    make.sold = pyo.Var(
        range(products), bounds=lambda b, p: (0, b.orders[p]), domain=pyo.Integers if whole else pyo.Reals
    )
    for part in np.flatnonzero(needs.any(axis=0)).tolist():
        make.rows.add(sum(needs[p, part] * make.sold[p] for p in range(products) if needs[p, part]) <= buy.stock[part])
    revenue = sum(rng.uniform(1.3, 2.5) * (needs[p] @ price) * make.sold[p] for p in range(products))
    m.profit = pyo.Objective(
        expr=revenue - sum(price[part] * buy.stock[part] for part in buy.stock), sense=pyo.maximize
    )
    make.risk = risk
    return m


def roster(wards: int, outcomes: int) -> pyo.ConcreteModel:
    """Whole numbers of nurses start in each of twelve slots. They may then help in the next ward, or an agency does."""
    m, plan, day, rng = two_stages()
    cells = list(itertools.product(range(wards), range(12)))
    plan.starting = pyo.Var(cells, domain=pyo.NonNegativeIntegers, bounds=(0, 15))
    day.need = sdro.RandomVar(cells, distribution=rng.gamma(8, rng.uniform(0.5, 2, len(cells)), (outcomes, len(cells))))
    day.lent = pyo.Var(cells, bounds=(0, 3))
    day.agency = pyo.Var(cells, bounds=(0, None))
    for w, t in cells:
        own = sum(plan.starting[w, (t - back) % 12] for back in range(4))
        day.rows.add(own - day.lent[w, t] + day.lent[(w - 1) % wards, t] + day.agency[w, t] >= day.need[w, t])
    m.cost = pyo.Objective(
        expr=40 * sum(plan.starting.values()) + 2 * sum(day.lent.values()) + 35 * sum(day.agency.values())
    )
    return m


def supply_chain(echelons: int, weeks: int, outcomes: int) -> pyo.ConcreteModel:
    """Goods move down a line of warehouses with a week's delay, and the last one may owe its customers."""
    rng = np.random.default_rng(0)
    levels = range(echelons)
    m = pyo.ConcreteModel()

    def week(b: Any, t: int) -> None:
        b.demand = sdro.RandomVar(distribution=rng.gamma(4, 5, outcomes if t else 1))
        b.held = pyo.Var(levels, bounds=(0, None))
        b.ordered = pyo.Var(levels, bounds=(0, 35))
        b.owed = pyo.Var(bounds=(0, None))
        b.rows = pyo.ConstraintList()
        for e in levels:
            before = m.week[t - 1].held[e] + m.week[t - 1].ordered[e] if t else 25
            leaving = b.ordered[e - 1] if e else b.demand - b.owed + (m.week[t - 1].owed if t else 0)
            b.rows.add(b.held[e] == before - leaving)
        b.cost = pyo.Objective(expr=sum((2 - e / echelons) * b.held[e] for e in levels) + 15 * b.owed)

    m.week = sdro.Stage(range(weeks), rule=week)
    return m


def batteries(count: int, hours: int, outcomes: int, whole: bool = False) -> pyo.ConcreteModel:
    """Batteries behind one connection trade at a random price. With `whole`, each discharges by half or not at all."""
    rng = np.random.default_rng(0)
    units = range(count)
    efficiency = rng.uniform(0.8, 0.98, count)
    m = pyo.ConcreteModel()

    def hour(b: Any, t: int) -> None:
        b.price = sdro.RandomVar(distribution=rng.lognormal(3.5 + 0.4 * np.sin(t), 0.5, outcomes if t else 1))
        b.level = pyo.Var(units, bounds=(0, 10))
        b.charge = pyo.Var(units, bounds=(0, 4))
        b.sells = pyo.Var(units, domain=pyo.Binary if whole else pyo.UnitInterval)
        b.rows = pyo.ConstraintList()
        for u in units:
            before = m.hour[t - 1].level[u] if t else 3
            b.rows.add(b.level[u] == before + efficiency[u] * b.charge[u] - 5 * b.sells[u])
        sent = 5 * sum(b.sells.values()) - sum(b.charge.values())
        b.rows.add((-2.5 * count, sent, 2.5 * count))
        b.profit = pyo.Objective(expr=b.price * sent, sense=pyo.maximize)

    m.hour = sdro.Stage(range(hours), rule=hour)
    return m


SHAPES: dict[str, Callable[[], pyo.ConcreteModel]] = {
    "backbone, 16 cities, 40 outcomes": partial(backbone, 16, 4, 40),
    "fleet, 30 zones, 12 outcomes": partial(fleet, 30, 5, 12),
    "assembly, 250 parts, 40 outcomes": partial(assembly, 250, 150, 40),
    "assembly, CVaR, 40 parts, 300 outcomes": lambda: assembly(40, 30, 300, risk=sdro.CVaR(0.9, 0.5)),
    "assembly, whole, 10 parts, 15 outcomes": partial(assembly, 10, 5, 15, whole=True),
    "roster, 3 wards, 50 outcomes": partial(roster, 3, 50),
    "supply chain, 3 echelons, 2,187 paths": partial(supply_chain, 3, 8, 3),
    "supply chain, 6 echelons, 512 paths": partial(supply_chain, 6, 10, 2),
    "batteries, 12 units, 1,296 paths": partial(batteries, 12, 5, 6),
    "batteries, whole, 3 units, 81 paths": partial(batteries, 3, 5, 3, whole=True),
}
