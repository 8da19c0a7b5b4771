import mne
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError, WindowError
from tmsnet.head import make_forward
from tmsnet.io import prepare_recording
from tmsnet.source import SourceOptions, locate_peaks, make_inverse
from tmsnet.source._noise import estimate_noise
from tmsnet.source._regularisation import chi_square, l_curve
from tmsnet.source._sensors import data_subspace

HAND_AREA = (-36, -19, 58)
MNI = ["mni_x", "mni_y", "mni_z"]


def peak_at(latency_ms):
    return pd.DataFrame({"peak": ["P"], "latency_ms": [latency_ms]})


def point_sources(head, gain, n=150):
    rng = np.random.default_rng(0)
    vertices = rng.choice(np.flatnonzero(head.cortex_mask), n)
    return vertices, np.sum(gain[:, vertices] * rng.normal(0, 1e-8, (n, 3)), axis=2)


def test_sloreta_has_no_error_for_noise_free_point_sources(inverse, head, gain):
    vertices, potentials = point_sources(head, gain)
    np.testing.assert_array_equal(inverse.magnitude(potentials).argmax(axis=0), vertices)


def test_a_noise_free_average_with_a_flat_baseline_is_located(epochs, forward, gain, head, caplog):
    vertices, potentials = point_sources(head, gain, n=1)
    wave = np.exp(-(((epochs.times - 0.06) / 0.01) ** 2)) * (epochs.times > 0)
    evoked = mne.EvokedArray(potentials * wave, epochs.info, epochs.tmin)
    stc = make_inverse(evoked, forward, rank=1).apply(evoked)
    assert locate_peaks(stc, peak_at(60), head)["vertex"].item() == vertices[0]
    assert "missing or flat" in caplog.text
    with pytest.raises(InsufficientDataError, match="dSPM"):
        make_inverse(evoked, forward, SourceOptions(method="dspm"))


def test_eloreta_locates_point_sources_to_the_next_vertex(epochs, forward, head, gain):
    vertices, potentials = point_sources(head, gain)
    inverse = make_inverse(epochs, forward, SourceOptions(method="eLORETA"))
    found = inverse.magnitude(potentials).argmax(axis=0)
    assert np.linalg.norm(head.mni[found] - head.mni[vertices], axis=1).max() < 4


def test_minimum_norm_is_the_weighted_textbook_formula(epochs, forward, head, gain):
    inverse = make_inverse(epochs, forward, SourceOptions(method="MNE", noise="white", snr=2))
    cortex = gain[:, head.cortex_mask]
    lead = cortex.reshape(64, -1)
    weight = np.repeat(1 / np.sum(cortex**2, axis=(0, 2)), 3)
    gram = lead * weight @ lead.T
    expected = (lead * weight).T @ np.linalg.inv(gram + np.trace(gram) / 63 / 4 * np.eye(64))
    kernel = inverse.kernel[head.cortex_mask].reshape(-1, 64)
    np.testing.assert_allclose(kernel, expected, atol=1e-4 * np.abs(expected).max())
    assert not inverse.kernel[~head.cortex_mask].any()


def test_dspm_of_noise_has_unit_variance(epochs, forward, head):
    noise = np.random.default_rng(0).normal(0, 1e-5, (40, 64, len(epochs.times)))
    trials = mne.EpochsArray(noise, epochs.info, tmin=epochs.tmin, verbose="error")
    stc = make_inverse(trials, forward, SourceOptions(method="dSPM")).apply(trials.average())
    assert np.mean(stc.data[head.cortex_mask] ** 2) == pytest.approx(1, abs=0.1)


def test_fixed_orientations_locate_normal_dipoles_and_warn_on_a_template(
    epochs, forward, head, gain, caplog
):
    inverse = make_inverse(epochs, forward, SourceOptions(orientation="fixed"))
    vertices = np.flatnonzero(head.cortex_mask)[::400]
    normals = np.concatenate([space["nn"] for space in forward["src"]])[vertices]
    found = inverse.magnitude(np.sum(gain[:, vertices] * normals, axis=2)).argmax(axis=0)
    np.testing.assert_array_equal(found, vertices)
    assert "not this person's" in caplog.text


def test_simulated_peaks_are_found_near_their_sources(simulation, inverse, head):
    peaks = pd.DataFrame({"peak": ["P60", "N100", "gone"], "latency_ms": [60, 100, np.nan]})
    table = locate_peaks(inverse.apply(simulation.epochs.average()), peaks, head)
    truth = simulation.truth.sources.set_index("name").loc[["S1-lh", "M1-lh"], ["x", "y", "z"]]
    assert np.linalg.norm(table[MNI].to_numpy() - truth.to_numpy(), axis=1).max() < 20
    assert table["region"].isin(["precentral-lh", "postcentral-lh"]).all()
    assert table["brodmann"].str.fullmatch(r"BA[1-6]-lh").all()


@pytest.mark.parametrize(
    ("method", "regularisation"),
    [("sLORETA", "snr"), ("MNE", "snr"), ("sLORETA", "l-curve"), ("MNE", "chi-square")],
)
def test_the_real_p60_lies_near_the_left_hand_area(real_tep, head, method, regularisation):
    evoked = prepare_recording(real_tep)
    options = SourceOptions(method=method, regularisation=regularisation)
    inverse = make_inverse(evoked, make_forward(evoked.info), options)
    table = locate_peaks(inverse.apply(evoked.crop(0, 0.1)), peak_at(58), head)
    assert np.linalg.norm(table[MNI].to_numpy()[0] - HAND_AREA) < 30
    assert inverse.details["regularisation"] == regularisation


def test_unit_reference_and_channel_order_change_nothing(epochs, forward, inverse):
    data = epochs.get_data()
    other = mne.EpochsArray(1e6 * (data - data[:, :1]), epochs.info, tmin=epochs.tmin, verbose=0)
    other.reorder_channels(epochs.ch_names[::-1])
    average = other.average().crop(0.05, 0.07)
    average.nave = 1
    expected = inverse.apply(epochs.average().crop(0.05, 0.07)).data
    np.testing.assert_allclose(
        make_inverse(other, forward).apply(average).data, 1e6 * expected, 1e-3
    )
    np.testing.assert_allclose(inverse.apply(average).data, 1e6 * expected, 1e-6)


def test_a_removed_component_lowers_the_rank_and_keeps_the_zero_error(epochs, forward, head, gain):
    removed = np.linalg.qr(gain[:, 100])[0]
    keep = np.eye(64) - removed @ removed.T
    stored = (keep @ epochs.get_data()).astype(np.float32)
    inverse = make_inverse(mne.EpochsArray(stored, epochs.info, tmin=epochs.tmin), forward)
    assert inverse.details["rank"] == 60
    vertices, potentials = point_sources(head, gain)
    assert np.mean(inverse.magnitude(keep @ potentials).argmax(axis=0) == vertices) > 0.98


def test_few_channels_are_warned_of_and_bad_ones_left_out(epochs, forward, caplog):
    few = epochs.copy().pick(epochs.ch_names[::3])
    few.info["bads"] = few.ch_names[:2]
    assert make_inverse(few, forward).ch_names == few.ch_names[2:]
    assert "20 EEG channels are few" in caplog.text


def test_the_noise_is_that_of_the_average_with_or_without_trials():
    trials = np.random.default_rng(0).normal(0, 10, (25, 12, 400))
    trials -= trials.mean(axis=1, keepdims=True)
    times = np.arange(-400, 0) / 1e3
    for samples, form in ((trials, "full"), (trials.mean(axis=0), "white")):
        noise = estimate_noise(samples, times, data_subspace(samples, None), SourceOptions())
        assert noise.form == form
        np.testing.assert_allclose(np.linalg.eigvalsh(noise.covariance), [0] + [4] * 11, atol=0.3)


def test_chi_square_leaves_a_residual_as_large_as_the_noise(caplog):
    # With unit singular values, (λ / (1 + λ))² × 25 = 1 at λ = 1/4.
    assert chi_square(np.ones(30), np.full(30, 25.0)) == pytest.approx(0.25)
    chi_square(np.ones(30), np.full(30, 0.9))
    assert "hardly above the noise" in caplog.text


@pytest.mark.parametrize("best", [1e-3, 1e-1])
def test_the_l_curve_bends_where_the_signal_meets_the_noise(best):
    singular = np.logspace(2, -5, 60)
    assert best / 3 < l_curve(singular, 1 + singular**2 / best) < best * 3


def test_bad_input_is_named(epochs, forward, inverse, head):
    average = epochs.average()
    with pytest.raises(InsufficientDataError, match="at least 8"):
        make_inverse(average.copy().pick(range(5)), forward)
    with pytest.raises(InputError, match="lacks the channels X"):
        make_inverse(average.copy().rename_channels({"Cz": "X"}), forward)
    with pytest.raises(WindowError, match=r"sources\.response_ms"):
        make_inverse(average.copy().crop(None, 0), forward)
    with pytest.raises(InputError, match="Cz"):
        inverse.apply(average.copy().drop_channels("Cz"))
    with pytest.raises(WindowError, match="900 ms"):
        locate_peaks(inverse.apply(average.copy().crop(0, 0.02)), peak_at(900), head)
    average.data[3, 3] = np.nan
    with pytest.raises(NonFiniteError):
        inverse.apply(average)


def test_the_default_operator_is_mnes_minimum_norm_standardised(
    epochs, forward, head, gain, caplog
):
    wave = np.exp(-(((epochs.times - 0.1) / 0.05) ** 2))
    response = 5 * point_sources(head, gain, n=1)[1] * wave
    trials = mne.EpochsArray(epochs.get_data() + response, epochs.info, tmin=epochs.tmin)
    options = {"regularisation": "chi-square", "depth": 0}
    own = make_inverse(trials, forward, SourceOptions(**options))
    plain = make_inverse(trials, forward, SourceOptions(method="MNE", **options))
    assert "strongest regularisation" not in caplog.text
    for key in ("lambda2", "measured_snr"):
        assert own.details[key] == pytest.approx(plain.details[key], rel=1e-4)
    for vertex in np.flatnonzero(head.cortex_mask)[::2000]:
        rows = plain.kernel[vertex]
        expected = np.linalg.solve(sqrtm(rows @ gain[:, vertex]), rows)
        np.testing.assert_allclose(own.kernel[vertex], expected, atol=1e-4 * np.abs(expected).max())
