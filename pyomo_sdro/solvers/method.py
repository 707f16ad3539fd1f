"""Settle the driver and the options of one solve, and refuse those that do not fit."""

from dataclasses import dataclass, replace
from typing import Any

from pyomo_sdro.algorithms.builtin import rival_of
from pyomo_sdro.distributions.stratified import RANDOM
from pyomo_sdro.drivers import choice
from pyomo_sdro.drivers.driver import Driver
from pyomo_sdro.drivers.job import Job
from pyomo_sdro.drivers.registry import AUTOMATIC, driver_named
from pyomo_sdro.drivers.request import Request
from pyomo_sdro.engine.control.settings import Settings
from pyomo_sdro.errors import OptionError
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.policy.premises import Premises
from pyomo_sdro.reductions.chain import Prepared
from pyomo_sdro.solvers import resuming
from pyomo_sdro.solvers.options import COMMON, Options


@dataclass(frozen=True)
class Method:
    """How a graph is to be solved."""

    driver: Driver
    request: Request
    options: Options  # without `samples` if the driver counts its own draws
    settings: Settings
    reason: str  # why the driver was chosen, if the user left the choice open
    may_race: bool  # whether a rival may take turns with the driver
    counts_draws: bool  # whether the driver grows its own sample
    growing: dict[str, Any]  # the options under which it does so, for the policy's file
    sampled_unasked: bool  # whether the choice of driver has set a sample size
    asked_to_stratify: bool

    def job(self, prepared: Prepared, premises: Premises) -> Job:
        options = self.options
        resumed = resuming.resumption(options, self.driver, prepared, premises, self.counts_draws)
        rival = rival_of(self.driver, self.request) if self.may_race else None
        return Job(self.driver, prepared, options.samples, self.settings, resumed, options.sampling, rival)


def method_for(solver: str, graph: PolicyGraph, given: dict[str, Any]) -> Method:
    """`given` holds the user's options, both those common to all drivers and the driver's own."""
    given = resuming.with_earlier_method(solver, given)
    common = {name: value for name, value in given.items() if name in COMMON}
    own = {name: value for name, value in given.items() if name not in COMMON}
    inherited = resuming.inherited(given["resume"]) if "resume" in given else {}
    asked = Options(**(inherited | common))
    driver, request, reason = _driver_for(solver, Request(graph, asked.samples, asked.seed, own, asked.sampling), asked)
    options = replace(asked, samples=request.samples)
    _require_fit(driver, request, options)
    counts_draws = driver.counts_draws(own)
    plain = {name: given[name] for name in ("samples", *own) if isinstance(given.get(name), str | int)}
    method = Method(
        driver=driver,
        request=request,
        options=replace(options, samples=None) if counts_draws else options,
        settings=replace(options.settings(driver, own), samples=options.samples),
        reason=reason,
        may_race=solver == AUTOMATIC and options.resume is None,
        counts_draws=counts_draws,
        growing=plain if counts_draws else {},
        sampled_unasked=request.samples != asked.samples,
        asked_to_stratify=common.get("sampling", RANDOM) != RANDOM,
    )
    if method.asked_to_stratify:
        _require_fixed_sample(method, graph)
    return method


def _driver_for(solver: str, request: Request, options: Options) -> tuple[Driver, Request, str]:
    """The driver, the request as that takes it, and why it was chosen."""
    if solver != AUTOMATIC:
        return driver_named(solver), request, ""
    return choice.choose(request, options.resume._snapshot.origin.solver if options.resume else None)


def _require_fixed_sample(method: Method, graph: PolicyGraph) -> None:
    driver = method.driver
    options = method.options
    if method.counts_draws or (options.samples is None and resuming.draws_its_own(driver, graph, options)):
        raise OptionError(
            f"sampling={options.sampling!r} is for a sample of fixed size, but here '{driver.name}' draws at "
            "random as it goes. Leave sampling out, or use 'sdro' with samples=N."
        )


def _require_fit(driver: Driver, request: Request, options: Options) -> None:
    """Raise unless the driver can take the model and the options, and the options agree with each other."""
    for name, value in request.options.items():
        driver.options[name].require(name, value)
    choice.require(driver, request)
    if options.replications > 1 and options.samples is None and not driver.draws(request.graph):
        raise OptionError(
            f"replications need samples=N with '{driver.name}': without it, every replication solves the same problem."
        )
    if names := [each.name for each in request.graph.constraints]:
        given = {"prove": options.prove, "replications": options.replications > 1, "resume": options.resume}
        for option in filter(given.get, given):
            raise OptionError(
                f"{option} does not work with constraints across outcomes, such as {names[0]}. Leave it out."
            )
    if options.prove and options.replications > 1:
        raise OptionError("prove=True bounds one problem, but replications solve several. Leave one of them out.")
    if options.resume is not None and driver.looks_ahead:
        raise OptionError(
            f"'{driver.name}' cannot resume from a policy, so leave resume out. {choice.advice(request, driver)}"
        )
