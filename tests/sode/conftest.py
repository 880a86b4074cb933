import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(params=["compiled", "numpy"])
def engine(request):
    with threadpool_limits(1):
        yield request.param
