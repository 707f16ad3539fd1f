"""A new solver, written outside the package: the L-shaped method in a trust region.

After Linderoth and Wright, "Decomposition Algorithms for Stochastic Programming on a Computational Grid".
"""

import math

import pyomo.environ as pyo

from pyomo_sdro import Driver, Option, Request, StagedProblem, register_driver


def trust_region(problem: StagedProblem) -> None:
    radius = problem.options["radius"] * problem.magnitude
    incumbent, best = None, math.inf
    master = problem.solve_stage()
    while True:
        # Solve the master near the incumbent, unless nothing there can close half of the gap.
        trial = master
        if incumbent is not None:
            near = problem.solve_stage(within=(incumbent - radius, incumbent + radius))
            if near.values[0] < (best + master.values[0]) / 2:
                trial = near
            else:
                radius *= 2

        recourse = problem.solve_stage(trial.nodes[0], trial.states[0])
        value = trial.costs[0] + problem.add_cut(recourse)
        if value < best:
            incumbent, best = trial.states[0], value
        else:
            radius /= 3

        master = problem.solve_stage()
        if problem.report(bound=master.values[0], objective=value, decision=trial.decisions[0], radius=radius):
            return


def check(request: Request) -> str | None:
    return None if request.two_stage else "it needs two stages, with one first decision."


DRIVER = register_driver(
    Driver(
        name="trust_region",
        description="The L-shaped method in a trust region.",
        algorithm=trust_region,
        options={"radius": Option(0.1, "The first radius, as a share of the data's size.", lambda share: share > 0)},
        check=check,
        columns=["radius"],
    )
)

if __name__ == "__main__":
    from newsvendor import model

    pyo.SolverFactory("trust_region").solve(model, samples=200, tee=True)
