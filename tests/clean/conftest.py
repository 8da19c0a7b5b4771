import pytest
from clean_support import NAMES_19, add_pulses, make_epochs, make_raw


@pytest.fixture(scope="session")
def free():
    """19 channels and 12 trials without artifacts, and the samples of the pulses."""
    return make_raw(12, NAMES_19)


@pytest.fixture
def pulsed(free):
    """The same with a pulse artifact. Tests may change it."""
    return add_pulses(*free), free[1]


@pytest.fixture(scope="session")
def epochs():
    """32 channels and 30 trials without artifacts."""
    return make_epochs()
