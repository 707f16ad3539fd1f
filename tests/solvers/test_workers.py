import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import pyomo_sdro as sdro
from pyomo_sdro.engine.parallel.workers import ProcessPool
from tests.models import newsvendor, reservoir, solve

GAMMA = stats.gamma(25, scale=4)
RUNS = {
    "lshaped": lambda: (newsvendor(GAMMA, set=sdro.Wasserstein(2)), {"samples": 300, "tolerance": 1e-7}),
    "drsddp": lambda: (reservoir(8, (3, 47, 111), risk=sdro.CVaR(0.5, 0.5)), {"tolerance": 1e-7}),
    "sd": lambda: (newsvendor(GAMMA), {"replications": 6, "tolerance": "loose"}),
}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["processes", "cluster"])
def workers(request):
    if request.param == "processes":
        return 2
    client = request.getfixturevalue("client")
    client.wait_for_workers(2)
    return client


@pytest.mark.parametrize(("solver", "options"), [("sd", {"tolerance": "loose"}), ("drsd", {"samples": 50})])
def test_replications_do_not_depend_on_the_workers(solver, options, workers):
    m = newsvendor(sdro.Sampler(lambda rng, size: rng.gamma(25, 4, size)))
    alone, shared = (solve(solver, m, replications=5, workers=each, **options) for each in (1, workers))
    assert (alone.first_stage, alone.estimate, alone.bound_estimate) == (
        shared.first_stage,
        shared.estimate,
        shared.bound_estimate,
    )


def test_simulation_does_not_depend_on_the_workers(workers):
    policy = solve("sddp", reservoir(4, GAMMA), samples=10).policy
    assert policy.simulate(2500, workers=workers).frame.equals(policy.simulate(2500).frame)


@pytest.mark.parametrize("variant", ["single_cut", "multi_cut", "dual"])
def test_sddp_passes_on_workers_close_the_gap_repeatably(variant, workers):
    model, options = RUNS["drsddp"]()
    first, second = (solve("drsddp", model, workers=workers, variant=variant, **options) for _ in range(2))
    assert first.objective == pytest.approx(solve("extensive", model).objective, rel=1e-6)
    assert np.array_equal(first.history["bound"], second.history["bound"])


@pytest.mark.parametrize("solver", RUNS)
def test_a_worker_that_dies_costs_nothing_but_time(solver, workers):
    (model, options), killed = RUNS[solver](), []

    def kill_one(row):
        if not killed:
            own = ProcessPool._executors[0]._processes if workers == 2 else workers.run(os.getpid).values()
            killed.append(next(iter(own)))
            os.kill(killed[0], signal.SIGKILL)

    results = solve(solver, model, workers=workers, callback=kill_one, **options)
    assert killed and results.solver.termination_condition == "optimal"
    assert results.objective == pytest.approx(solve(solver, model, **options).objective, rel=1e-6)


def test_an_error_on_a_worker_reaches_the_caller():
    m = newsvendor(sdro.Sampler(lambda rng, size: np.full(size, np.nan if size > 100 else 1.0)))
    with pytest.raises(sdro.DataError, match="sell.demand"):
        solve("sd", m, replications=2, workers=2)
