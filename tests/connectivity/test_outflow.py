import numpy as np
import xarray as xr
from scipy.signal import lfilter

from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity

OPTIONS = ConnectivityOptions(bands_hz={}, test="none", baseline_ms="none")


def outflows(strength):
    """One series is smooth and on its own. "sender" drives "receiver" with this strength."""
    data = np.random.default_rng(0).standard_normal((60, 4, 400))
    data[:, 0] = lfilter([1], [1, -0.97], data[:, 0])
    data[:, 2, 3:] += strength * data[:, 1, :-3]
    coords = {"roi": ["smooth", "sender", "receiver", "other"], "time": np.arange(-250, 150) / 250}
    found = analyse_connectivity(xr.DataArray(data, coords, ("trial", "roi", "time")), OPTIONS)
    return found.flow.groupby("roi")["outflow"].mean()


def test_uncoupled_series_have_the_same_outflow_whatever_their_spectra():
    # A link's floor is about the order over the samples in a window.
    np.testing.assert_allclose(outflows(0), 9 / (59 * 25), rtol=0.35)


def test_a_weak_sender_leads_a_smooth_series():
    assert outflows(0.3).idxmax() == "sender"
