"""The component that stands for a random value."""

from typing import Any

import numpy as np
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_set
from pyomo.core.base.param import IndexedParam, Param, ScalarParam

from pyomo_sdro.distributions.joint import Joint
from pyomo_sdro.errors import ModelError


@ModelComponentFactory.register("A random value that its stage sees before it decides.")
class RandomVar(Param):
    """A random value, used in expressions like a mutable Param.

    Args:
        *index: Index sets, as for any Pyomo component.
        distribution: A `{value: probability}` dict; equally likely observations; a SciPy distribution; a `Discrete`
            or some of its columns; a `Sampler`; or a dict with one of these for each index. Leave it out where a
            `ScenarioTree` or `MarkovChain` gives the values.

    Its Pyomo value only serves printing: no solver reads it.
    """

    def __new__(cls, *index: Any, **options: Any) -> Any:
        if cls is not RandomVar:
            return super().__new__(cls)
        scalar = not index or (len(index) == 1 and index[0] is UnindexedComponent_set)
        return super().__new__(ScalarRandomVar if scalar else IndexedRandomVar)

    def __init__(self, *index: Any, distribution: Any = None, **options: Any) -> None:
        if unknown := sorted(options.keys() - {"doc", "name", "units"}):
            raise ModelError(f"RandomVar takes distribution=, doc= and units=, but not {unknown[0]}=.")
        self.distribution = distribution
        base = IndexedParam if isinstance(self, IndexedParam) else ScalarParam
        base.__init__(self, *index, initialize=1.0, mutable=True, ctype=RandomVar, **options)

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        super().construct(data)
        if self.distribution is not None:
            # Reading the distribution now reports bad data at the line that declares it.
            joint, entries = Joint(), list(self.values())
            joint.add(self.name, self.distribution, list(self.keys()), list(range(len(entries))))
            for positions, law in joint.laws():
                listed = law.finite()
                typical = listed.probabilities @ listed.points if listed else law.sample(np.random.default_rng(0), 3)[0]
                for position, value in zip(positions, typical.tolist(), strict=True):
                    entries[position].set_value(value)


class ScalarRandomVar(RandomVar, ScalarParam):
    pass


class IndexedRandomVar(RandomVar, IndexedParam):
    pass
