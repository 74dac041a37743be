import pytest

from tests import libraries


@pytest.fixture
def gpu():
    return libraries.CuPy(on_gpu=False)
