"""The nested objective of a case, written in cvxpy from its data, with nothing from the product."""

import cvxpy as cp
import numpy as np

COVERED = ("mean", "cvar", "pure cvar", "additive cvar", "expected excess", "worst case")


def optimum(problem):
    """Return the status and the value in the model's own sense."""
    case, constraints = problem.case, []

    def measure(costs, chances):
        mean, level = chances @ costs, cp.Variable()
        if case.measure == "worst case":
            return cp.max(costs)
        if case.measure == "expected excess":
            return mean + 0.8 * chances @ cp.pos(costs - (-3 if case.maximise else 3))
        alpha, on_mean, on_tail = {
            "mean": (0, 1, 0),
            "cvar": (0.7, 0.5, 0.5),
            "pure cvar": (0.5, 0, 1),
            "additive cvar": (0.6, 1, 0.5),
        }[case.measure]
        return on_mean * mean + on_tail * (level + chances @ cp.pos(costs - level) / (1 - alpha)) if on_tail else mean

    def after(t, history, decisions, seen, paid):
        """F of the cost just paid plus the value of stage t."""
        if t == case.stages:
            return paid
        totals, chances = [], []
        for chance, regime, second in problem.regimes(history):
            for share, first in problem.noise[t]:
                bounds, rows, cost, fixed = problem.stages[t]
                point, x = np.array([1, first, second]), [*decisions, cp.Variable(len(bounds))]
                for j, (lower, upper) in enumerate(bounds):
                    constraints.extend([x[t][j] >= lower @ point] if lower is not None else [])
                    constraints.extend([x[t][j] <= upper @ point] if upper is not None else [])
                own = fixed @ point + sum((number @ point) * x[s][j] for (s, j), number in cost.items())
                for terms, sense, side, earlier, penalty in rows:
                    body = sum((number @ point) * x[s][j] for (s, j), number in terms.items()) - side @ point
                    body -= 0 if earlier is None else seen[earlier]
                    if penalty is not None:
                        slack = cp.Variable(2, nonneg=True)
                        body, own = body + slack[0] - slack[1], own + penalty * cp.sum(slack)
                    constraints.append(body <= 0 if sense == "<" else body >= 0 if sense == ">" else body == 0)
                totals.append(paid + after(t + 1, (*history, regime), x, [*seen, first], own))
                chances.append(chance * share)
        return measure(cp.hstack(totals), np.array(chances)) if t or case.random_start else totals[0]

    program = cp.Problem(cp.Minimize(after(0, (), [], [], 0)), constraints)
    program.solve(solver="SCIPY", scipy_options={"presolve": False})
    return program.status, program.value * (-1 if case.maximise else 1)
