import pytest

from controller.solvers.precompile import compile_all


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """In the cache before any test's clock runs, and before any child process looks for them."""
    compile_all()
