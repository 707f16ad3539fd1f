"""Stochastic and distributionally robust optimisation for Pyomo models. Importing it registers the plug-ins."""

from pyomo_sdro.distributions.discrete import Discrete
from pyomo_sdro.distributions.sampler import Sampler
from pyomo_sdro.errors import (
    DataError,
    EmptySetError,
    FormatError,
    ModelError,
    NumericalError,
    OptionError,
    PolicyError,
    SdroError,
    SdroWarning,
    TooLargeError,
    UnsupportedError,
)
from pyomo_sdro.formats.smps import read_smps
from pyomo_sdro.formats.smps_writer import write_smps
from pyomo_sdro.formats.sof import read_sof
from pyomo_sdro.formats.sof_writer import write_sof
from pyomo_sdro.graph.policy_graph import PolicyGraph
from pyomo_sdro.modeling.markov_chain import MarkovChain
from pyomo_sdro.modeling.measures import (
    CVaR,
    Entropic,
    ExpectedExcess,
    QuantileDeviation,
    RiskMeasure,
    SemiDeviation,
    WorstCase,
)
from pyomo_sdro.modeling.random_var import RandomVar
from pyomo_sdro.modeling.scenario_tree import ScenarioTree, TreeNode
from pyomo_sdro.modeling.sets import (
    AmbiguitySet,
    ChiSquared,
    DelageYe,
    KullbackLeibler,
    MomentMatching,
    TotalVariation,
    Wasserstein,
)
from pyomo_sdro.modeling.stage import Stage
from pyomo_sdro.policy.interval import Interval
from pyomo_sdro.policy.policy import Decision, FutureCost, Policy, load_policy
from pyomo_sdro.policy.simulation import Simulation
from pyomo_sdro.solvers import plugin as _plugin  # noqa: F401 (registers the solvers)
from pyomo_sdro.solvers.results import Results
from pyomo_sdro.transform import extensive_model as _extensive_model  # noqa: F401 (registers the transformation)
from pyomo_sdro.transform.decompose import decompose
