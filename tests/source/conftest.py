import numpy as np
import pytest

from tmsnet.head import make_forward, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import make_inverse


@pytest.fixture(scope="session")
def head():
    return template_head()


@pytest.fixture(scope="session")
def simulation():
    return simulate_epochs(SimulationOptions(n_trials=60, sfreq=250, epoch_ms=(-320, 320)), seed=11)


@pytest.fixture(scope="session")
def epochs(simulation):
    return simulation.epochs


@pytest.fixture(scope="session")
def forward(epochs):
    return make_forward(epochs.info)


@pytest.fixture(scope="session")
def gain(forward):
    """(channel, vertex, xyz), at the average reference."""
    gain = forward["sol"]["data"].astype(np.float64).reshape(forward["nchan"], -1, 3)
    return gain - gain.mean(axis=0)


@pytest.fixture(scope="session")
def inverse(epochs, forward):
    return make_inverse(epochs, forward)
