"""Risk measures as components. Z is a cost: in a maximising model, the negative of the profit."""

from typing import Any, ClassVar

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.errors import ModelError
from pyomo_sdro.modeling.arguments import read, waits
from pyomo_sdro.modeling.declaration import Declaration
from pyomo_sdro.risk import cvar, entropic, expected_excess, quantile_deviation, semideviation, worst_case
from pyomo_sdro.risk.custom import CustomMeasure
from pyomo_sdro.risk.measure import Measure


class RiskMeasure(Declaration):
    """On a stage, a measure governs that stage's randomness. On the model, it governs every stage without one.

    To add a coherent measure, subclass this and write `weights`.
    """

    _definition: ClassVar[Any] = None

    def weights(self, costs: Array, probabilities: Array) -> Any:
        """Return the probabilities under which the mean of the costs is the measure's value, and highest."""
        raise NotImplementedError

    def _declare(self, **arguments: Any) -> None:
        self.__dict__.update(arguments)
        if not waits(*arguments.values()):
            self.resolve()

    def resolve(self) -> Measure:
        """Return the measure with today's arguments."""
        if self._definition is not None:
            return read(self, self._definition)
        if type(self).weights is RiskMeasure.weights:
            raise ModelError(f"{type(self).__name__} must define weights(self, costs, probabilities).")
        return CustomMeasure(self.summary(), self.detached().weights)


class CVaR(RiskMeasure):
    """(1 - weight) E[Z] + weight CVaR[Z], where CVaR is the mean over the worst 1 - alpha of the probability.

    With `additive=True` it is E[Z] + weight CVaR[Z].
    """

    _definition = cvar.CVaR

    def __init__(self, alpha: float, weight: float = 1, additive: bool = False) -> None:
        self._declare(alpha=alpha, weight=weight, additive=additive)


class QuantileDeviation(RiskMeasure):
    """E[Z] + weight times the minimum over t of E[under (t - Z)+ + over (Z - t)+], with weight * under <= 1."""

    _definition = quantile_deviation.QuantileDeviation

    def __init__(self, under: float, over: float, weight: float = 1) -> None:
        self._declare(under=under, over=over, weight=weight)


class ExpectedExcess(RiskMeasure):
    """E[Z] + weight E[(Z - target)+]. In a maximising model the target is a profit, and shortfalls count."""

    _definition = expected_excess.ExpectedExcess

    def __init__(self, target: float, weight: float = 1) -> None:
        self._declare(target=target, weight=weight)


class SemiDeviation(RiskMeasure):
    """E[Z] + weight E[(Z - E[Z])+], with weight <= 1."""

    _definition = semideviation.SemiDeviation

    def __init__(self, weight: float = 1) -> None:
        self._declare(weight=weight)


class WorstCase(RiskMeasure):
    """The largest Z among the outcomes of positive probability."""

    _definition = worst_case.WorstCase


class Entropic(RiskMeasure):
    """log E[exp(aversion Z)] / aversion."""

    _definition = entropic.Entropic

    def __init__(self, aversion: float) -> None:
        self._declare(aversion=aversion)
