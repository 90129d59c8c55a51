import pytest
from geodesic_cases import bumped, tissue

from lddmm_torch import Registration


@pytest.fixture(scope="session")
def shot():
    return Registration(shooting=True, init="none")(tissue(), bumped(1))
