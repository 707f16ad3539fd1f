import pyomo.environ as pyo
import pytest

from tests.models import newsvendor, solve


@pytest.fixture(scope="session", autouse=True)
def compiled_kernel():
    """Compiling counts against a time limit, so it must not fall into whichever test comes first."""
    m = newsvendor()
    m.sell.sold.domain = m.buy.order.domain = pyo.NonNegativeIntegers
    m.buy.order.setub(200)
    for model in (newsvendor(), m):
        solve("lshaped", model, lp_solver="kernel")
