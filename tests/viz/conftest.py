import pytest
from viz_support import make_result

from tmsnet.viz._cortex.render import rendering


@pytest.fixture(scope="session")
def made_up():
    """A source in the left hand area, eight motor ROIs, and MEP and no-MEP conditions."""
    return make_result()


@pytest.fixture(scope="module", autouse=True)
def one_plotter():
    with rendering():
        yield
