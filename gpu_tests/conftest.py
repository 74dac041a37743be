import pytest

from tests import libraries


@pytest.fixture
def gpu():
    """The real CuPy on a real GPU. Without one: a skip, or a failure if XSKETCH_REQUIRE_GPU=1."""
    return libraries.CuPy(on_gpu=True)
