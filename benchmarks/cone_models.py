"""Two-stage models with cones, each for Pyomo and as an extensive form in cvxpy."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_sdro as sdro


class Inverters:
    """Size the inverters of some solar sites. Each one's active and reactive power lie in a circle of that radius."""

    def __init__(self, sites: int, outcomes: int) -> None:
        rng = np.random.default_rng(0)
        self.price = rng.uniform(8, 14, sites)
        self.reach = rng.uniform(0.6, 1.0, sites)  # the share of a site's reactive power that arrives
        self.sun = 10 * rng.beta(2, 2, (outcomes, 1)) * rng.uniform(0.6, 1.4, (outcomes, sites))
        self.loads = sites * rng.uniform([4, 1], [9, 4], (outcomes, 2))  # active and reactive
        self.tariffs = np.array([40.0, 25.0])

    def model(self) -> pyo.ConcreteModel:
        m, sites = pyo.ConcreteModel(), range(len(self.price))
        m.build = sdro.Stage()
        m.build.size = pyo.Var(sites, bounds=(0, 20))
        m.build.cost = pyo.Objective(expr=sum(self.price[i] * m.build.size[i] for i in sites))
        run = m.run = sdro.Stage()
        run.data = sdro.RandomVar(range(len(sites) + 2), distribution=np.hstack([self.sun, self.loads]))
        run.real = pyo.Var(sites, bounds=lambda b, i: (0, b.data[i]))
        run.reactive = pyo.Var(sites, bounds=(0, None))
        run.bought = pyo.Var(range(2), bounds=(0, None))
        run.circle = pyo.Constraint(
            sites, rule=lambda b, i: b.real[i] ** 2 + b.reactive[i] ** 2 <= m.build.size[i] ** 2
        )
        supplied = sum(run.real.values()), sum(self.reach[i] * run.reactive[i] for i in sites)
        run.balance = pyo.Constraint(range(2), rule=lambda b, k: supplied[k] + b.bought[k] >= b.data[len(sites) + k])
        run.cost = pyo.Objective(expr=sum(self.tariffs[k] * run.bought[k] for k in range(2)))
        return m

    def extensive_form(self) -> cp.Problem:
        outcomes, sites = self.sun.shape
        size = cp.Variable(sites, nonneg=True)
        active, reactive = cp.Variable((outcomes, sites), nonneg=True), cp.Variable((outcomes, sites), nonneg=True)
        bought = cp.Variable((outcomes, 2), nonneg=True)
        constraints = [
            size <= 20,
            active <= self.sun,
            cp.sum(active, axis=1) + bought[:, 0] >= self.loads[:, 0],
            reactive @ self.reach + bought[:, 1] >= self.loads[:, 1],
            *(cp.SOC(size[i] * np.ones(outcomes), cp.vstack([active[:, i], reactive[:, i]])) for i in range(sites)),
        ]
        return cp.Problem(cp.Minimize(self.price @ size + cp.sum(bought @ self.tariffs) / outcomes), constraints)


class Feeder:
    """Size generators on a radial feeder, whose flows and losses follow the conic branch flow model.

    The model is that of Farivar and Low, "Branch Flow Model: Relaxations and Convexification". Line i feeds bus i.
    """

    IMPORT_PRICE = 60.0
    FUEL_PRICE = 30.0
    SHEDDING_PRICE = 300.0
    REACTIVE_SHARE = 0.3  # of each load
    VOLTAGES = (0.9, 1.1)  # squared

    def __init__(self, buses: int, outcomes: int) -> None:
        rng = np.random.default_rng(0)
        self.parent = np.array([-1] + [rng.integers(max(bus - 3, 0), bus) for bus in range(1, buses)])
        self.resistance, self.reactance = rng.uniform(0.5, 1.5, (2, buses)) * 0.2 / buses**2
        self.sites = np.arange(1, buses, 2)
        self.price = rng.uniform(15, 35, len(self.sites))
        self.loads = rng.uniform(0.3, 1.5, (outcomes, 1)) * rng.uniform(0.5, 1.5, (outcomes, buses))

    def model(self) -> pyo.ConcreteModel:
        m, buses, sites = pyo.ConcreteModel(), range(len(self.parent)), self.sites.tolist()
        m.build = sdro.Stage()
        m.build.size = pyo.Var(sites, bounds=(0, 10))
        m.build.cost = pyo.Objective(expr=sum(self.price[k] * m.build.size[i] for k, i in enumerate(sites)))
        run = m.run = sdro.Stage()
        run.demand = sdro.RandomVar(buses, distribution=self.loads)
        run.real, run.reactive = pyo.Var(buses), pyo.Var(buses)
        run.current, run.shed = pyo.Var(buses, bounds=(0, None)), pyo.Var(buses, bounds=(0, None))
        run.voltage = pyo.Var(buses, bounds=self.VOLTAGES)
        run.made = pyo.Var(sites, bounds=(0, None))
        run.rules = pyo.ConstraintList()
        for i in buses:
            r, x, children = self.resistance[i], self.reactance[i], np.flatnonzero(self.parent == i).tolist()
            before = run.voltage[self.parent[i]] if i else 1.0
            served = run.demand[i] - run.shed[i]
            arrives = run.real[i] - r * run.current[i] + (run.made[i] if i in sites else 0)
            run.rules.add(arrives == served + sum(run.real[j] for j in children))
            onward = sum(run.reactive[j] for j in children)
            run.rules.add(run.reactive[i] - x * run.current[i] == self.REACTIVE_SHARE * served + onward)
            drop = 2 * (r * run.real[i] + x * run.reactive[i]) - (r**2 + x**2) * run.current[i]
            run.rules.add(run.voltage[i] == before - drop)
            run.rules.add(run.real[i] ** 2 + run.reactive[i] ** 2 <= run.current[i] * before)
        run.limit = pyo.Constraint(sites, rule=lambda b, i: b.made[i] <= m.build.size[i])
        run.no_export = pyo.Constraint(expr=run.real[0] >= 0)
        running = self.FUEL_PRICE * sum(run.made.values()) + self.SHEDDING_PRICE * sum(run.shed.values())
        run.cost = pyo.Objective(expr=self.IMPORT_PRICE * run.real[0] + running)
        return m

    def extensive_form(self) -> cp.Problem:
        outcomes, buses = shape = self.loads.shape
        size = cp.Variable(len(self.sites), bounds=[0, 10])
        real, reactive, current = cp.Variable(shape), cp.Variable(shape), cp.Variable(shape)
        shed, made = cp.Variable(shape, nonneg=True), cp.Variable((outcomes, len(self.sites)), nonneg=True)
        voltage = cp.Variable(shape, bounds=list(self.VOLTAGES))
        feeds = 1.0 * (self.parent[:, None] == np.arange(buses))  # (child, parent)
        r, x = np.diag(self.resistance), np.diag(self.reactance)
        before = voltage @ feeds.T + np.tile(self.parent < 0, (outcomes, 1))
        constraints = [
            real - current @ r + made @ np.eye(buses)[self.sites] == self.loads - shed + real @ feeds,
            reactive - current @ x == self.REACTIVE_SHARE * (self.loads - shed) + reactive @ feeds,
            voltage == before - 2 * (real @ r + reactive @ x) + current @ (r**2 + x**2),
            cp.SOC(
                cp.vec(current + before, order="C"),
                cp.vstack([cp.vec(part, order="C") for part in (2 * real, 2 * reactive, current - before)]),
            ),
            made <= np.ones((outcomes, 1)) @ size[None],
            real[:, 0] >= 0,
        ]
        running = self.IMPORT_PRICE * cp.sum(real[:, 0]) + self.FUEL_PRICE * cp.sum(made)
        running += self.SHEDDING_PRICE * cp.sum(shed)
        return cp.Problem(cp.Minimize(self.price @ size + running / outcomes), constraints)
