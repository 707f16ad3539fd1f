import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import pyomo_sdro as sdro
from benchmarks import shapes
from pyomo_sdro.engine.control.verdicts import Stopped
from pyomo_sdro.engine.parallel import pools
from pyomo_sdro.engine.parallel.pools import ProcessPool
from pyomo_sdro.engine.parallel.replicas import spread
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


@pytest.mark.parametrize("whole", [False, True])
def test_hedging_on_workers_finds_what_it_finds_alone(whole, workers):
    model = shapes.transport(2, 3, 3, whole=whole)
    alone, shared = (solve("ph", model, workers=each, iteration_limit=5) for each in (1, workers))
    assert (shared.bound, shared.objective) == pytest.approx((alone.bound, alone.objective), rel=1e-3)
    assert shared.bound - 1e-6 <= solve("extensive", model, tolerance=1e-8).objective <= shared.objective + 1e-6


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


def called(function, workers):
    """What a function returns on two workers."""
    return [
        value for _, value in spread(pools.start_workers(workers), function, lambda own, _: own(), [0, 1], lambda: None)
    ]


def test_workers_run_a_users_module_as_it_is_now(workers, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "forecast", raising=False)
    (tmp_path / "forecast.py").write_text("MEAN = 100\ndef mean(): return MEAN\n")
    forecast = importlib.import_module("forecast")
    assert called(forecast.mean, workers) == [100, 100]
    forecast.MEAN = 70
    assert called(forecast.mean, workers) == called(lambda: forecast.mean(), workers) == [70, 70]
    (tmp_path / "forecast.py").write_text("def mean(): return 5000\n")
    assert called(importlib.reload(forecast).mean, workers) == [5000, 5000]


def test_what_cannot_travel_runs_here():
    lock = threading.Lock()
    with pytest.warns(sdro.SdroWarning, match="cannot be sent.*lock"):
        assert called(lambda: lock.locked() or os.getpid(), 2) == [os.getpid()] * 2


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::pyomo_sdro.SdroWarning")
@pytest.mark.parametrize("daemon", [False, True])
def test_a_forked_process_finishes_and_leaves_its_parents_workers_alone(daemon):
    before = set(called(os.getpid, 2))
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(bool(before & set(called(os.getpid, 2)))), daemon=daemon
    )
    child.start(), child.join(120), child.kill()
    assert child.exitcode == 0 and set(called(os.getpid, 2)) == before


def test_a_limit_does_not_wait_for_a_workers_task():
    def check():
        if time.monotonic() > deadline:
            raise Stopped("time_limit")

    deadline = time.monotonic() + 0.2
    with pytest.raises(Stopped):
        list(spread(pools.start_workers(2), 3600, lambda seconds, _: time.sleep(seconds), [0, 1], check))
    assert not ProcessPool._executors.keys() & {0, 1}


@pytest.mark.parametrize(("solver", "loss"), [("lshaped", "workers"), ("drsddp", "scheduler")])
def test_a_lost_cluster_is_given_up_once(solver, loss, monkeypatch):
    monkeypatch.setattr(pools, "_SECONDS_WITHOUT_WORKERS", 1.0)
    model, options = RUNS[solver]()
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    settings |= {"scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster, timeout=4, set_as_default=False) as own,
    ):
        ends = {
            "workers": lambda: cluster.scale(0),
            "scheduler": lambda: cluster.sync(cluster.scheduler.close),
        }

        def lose(row):
            if row.iteration == 1:
                ends[loss]()

        with pytest.warns(sdro.SdroWarning, match="this process alone") as seen:
            results = solve(solver, model, workers=own, callback=lose, lp_solver="highs", **options)
    assert sum(each.category is sdro.SdroWarning for each in seen) == 1
    assert results.objective == pytest.approx(solve(solver, model, **options).objective, rel=1e-6)


def test_a_new_worker_leaves_pyomo_out_until_a_function_needs_it():
    def loaded():
        import pyomo_sdro.drivers.replications  # noqa: F401

        return "pyomo" in sys.modules

    def by_pyomo():
        import pyomo.environ as pyo

        return pyo.SolverFactory("sdro").available()

    def by_name():
        from pyomo_sdro import Stage

        return Stage.__name__

    ProcessPool._end_all()
    pool = ProcessPool(2)
    assert pool.submit(0, loaded).result() is False
    first, second = pool.submit(0, by_pyomo), pool.submit(1, by_name)
    assert first.result() and second.result() == "Stage"
