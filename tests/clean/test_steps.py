import mne
import numpy as np
import pandas as pd
import pytest
from clean_support import NAMES_19, dipole, error, make_epochs, make_info, plus, positions, rebuilt

from tmsnet import clean
from tmsnet.clean._data.sphere_model import (
    average_referenced,
    brain_covariance,
    dipole_field,
    unit_variance,
)
from tmsnet.errors import InputError, NonFiniteError, SettingsError


def blink_pattern(info):
    return sum(dipole(info, [x, 0.085, 0.0], [0, 0.6, 1]) for x in (-0.032, 0.032)) / 2


def blinks(epochs, seed=0):
    """Most trials blink at about 170 ms, and the others at any time."""
    rng = np.random.default_rng(seed)
    at = np.where(rng.random(len(epochs)) < 0.6, 0.17, rng.uniform(-0.5, 0.7, len(epochs)))
    course = rng.uniform(80e-6, 200e-6, (len(at), 1)) * np.exp(
        -0.5 * ((epochs.times - at[:, None]) / 0.05) ** 2
    )
    return blink_pattern(epochs.info)[:, None] * course[:, None]


def twitch(epochs):
    since = np.maximum(epochs.times - 0.004, 0)
    course = np.random.default_rng(2).normal(1, 0.2, (len(epochs), 1, 1)) * np.sin(750 * since)
    pattern = dipole(epochs.info, [-0.068, 0.04, 0.02], [0, 1, 0.5])
    return 800e-6 * pattern[:, None] * course * np.exp(-since / 0.007)


def test_head_model_agrees_with_mnes_sphere():
    rng = np.random.default_rng(0)
    sites = positions(make_info(NAMES_19)) - [0, 0.015, 0.04]
    sites /= np.linalg.norm(sites, axis=1, keepdims=True)
    info = make_info(NAMES_19)
    for channel, site in zip(info["chs"], sites, strict=True):
        channel["loc"][:3] = 0.09 * site
    sphere = mne.make_sphere_model(
        (0, 0, 0), 0.09, relative_radii=(0.87, 0.92, 1), sigmas=(1, 1 / 40, 1), verbose="error"
    )
    normals = rng.normal(size=(3000, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    places = {"rr": 0.09 * normals * rng.choice([0.6, 0.7, 0.8], (3000, 1)), "nn": normals}
    sources = mne.setup_volume_source_space(pos=places, verbose="error")
    gains = mne.make_forward_solution(info, None, sources, sphere, verbose="error")["sol"]["data"]
    expected = unit_variance(average_referenced(gains @ gains.T))
    np.testing.assert_allclose(brain_covariance(sites), expected, atol=0.07)
    for index, moment in enumerate(rng.normal(size=(5, 3))):
        field, place = gains[:, 3 * index : 3 * index + 3] @ moment, places["rr"][index] / 0.09
        field -= field.mean()
        own = dipole_field(sites, place, np.linalg.norm(place), moment)
        np.testing.assert_allclose(own, field / np.abs(field).max(), atol=0.02)


@pytest.mark.parametrize(
    ("method", "worst"), [("linear", 0.5), ("cubic", 0.1), ("autoregressive", 0.1)]
)
def test_fill_restores_a_rhythm_and_touches_nothing_else(method, worst):
    info, times = make_info("C3 Cz"), np.arange(-300, 300) / 1e3
    rhythm = 10e-6 * np.cos(2 * np.pi * 20 * times + np.c_[[0, 1]])
    spoiled = mne.EvokedArray(rhythm + 5e-3 * (np.abs(times - 0.002) < 0.003), info, tmin=-0.3)
    options = clean.FillOptions(window_ms=(-2, 10), method=method)
    filled, _ = clean.fill_pulses(spoiled, options, pulses=clean.PulseOptions(method="markers"))
    assert np.abs(filled.data - rhythm).max() < worst * 10e-6
    assert np.flatnonzero(filled.data[0] != spoiled.data[0]).tolist() == list(range(298, 311))


def test_fill_window_follows_a_saturated_amplifier(pulsed):
    raw, samples = pulsed
    data = raw.get_data()
    for sample in samples:
        data[8, sample : sample + 17] = 5e-3
    filled, record = clean.fill_pulses(rebuilt(raw, data))
    assert 16 <= record.details["window_ms"][1] <= 19
    assert np.abs(filled.get_data()).max() < 60e-6


def test_recharge_is_found_only_where_there_is_one(epochs):
    assert not clean.fill_recharge(epochs)[1].applied
    spike = np.linspace(-1, 1, 32)[:, None] * 60e-6 * (np.abs(epochs.times - 0.2505) < 0.001)
    filled, record = clean.fill_recharge(plus(epochs, spike))
    ((start, stop),) = record.details["windows_ms"]
    assert 245 <= start <= 250 < 251 <= stop <= 257
    assert np.abs(filled.average().data - epochs.average().data).max() < 3e-6


def test_decay_rule_makes_the_published_choices(reference_dir):
    table = pd.read_csv(reference_dir / "drift-selection.csv")
    fits = clean.choose_decay_fit(
        table["slope_uv_per_s"] / 1e6, table["intercept_uv"] / 1e6, table["r"]
    )
    assert len(table) == 382
    np.testing.assert_array_equal(fits != "none", table["selected"] == 1)


def test_decay_rule_fits_lines_and_exponentials_without_a_step():
    times = np.arange(-200, 1000) / 1e3
    data = np.zeros((3, len(times)))
    data[0] = 80e-6 - 60e-6 * times
    data[1] = 900e-6 * np.exp(-times / 0.02) + 100e-6 * np.exp(-times / 0.06)
    evoked = mne.EvokedArray(data * (times > 0), make_info("C3 Cz C4"), tmin=-0.2)
    with pytest.raises(SettingsError, match="not 'Data'"):
        clean.remove_decay_by_rule(evoked, thresholds="Data")
    out, record = clean.remove_decay_by_rule(evoked)
    assert record.table["fit"].tolist() == ["linear", "bi-exponential", "none"]
    assert record.table["slope_uv_per_s"][0] == pytest.approx(-60)
    assert np.abs(out.get_data(tmin=0.02, tmax=0.5)).max() < 0.5e-6
    assert np.abs(np.diff(out.get_data(tmin=0.02))).max() < 0.5e-6


@pytest.mark.parametrize("power_law", [False, True])
def test_model_removes_decays_and_twitch_and_keeps_the_response(epochs, power_law):
    rng = np.random.default_rng(3)
    near = np.exp(
        -np.linalg.norm(positions(epochs.info) - positions(epochs.info)[8], axis=1) / 0.04
    )
    scaled = np.maximum(epochs.times, 0) / np.geomspace(0.003, 0.1, 32)[rng.permutation(32), None]
    shapes = (1 + 5 * scaled) ** -1.5 if power_law else np.exp(-scaled)
    sizes = 400e-6 * near * rng.choice([-1, 1], 32) * rng.normal(1, 0.15, (30, 32))
    spoiled = plus(epochs, sizes[:, :, None] * shapes * (epochs.times > 0.002) + twitch(epochs))
    out, record = clean.remove_decay_and_muscle(spoiled, fill_window=(-0.002, 0.003))
    assert error(spoiled.average(), epochs.average()) > 1.2
    assert error(out.average(), epochs.average()) < 0.25
    at_start = 1e6 * sizes.mean(axis=0) * shapes[:, epochs.time_as_index(0.0061)[0]]
    off_muscle = record.table["muscle_uv"] < 0.15 * record.table["muscle_uv"].max()
    misfit = record.table["decay_uv"] - (at_start - np.median(at_start))
    assert off_muscle.sum() > 20 and misfit[off_muscle].abs().max() < 12
    assert (out.get_data(tmin=0.015) - epochs.get_data(tmin=0.015)).std() < 1.5e-6
    np.testing.assert_array_equal(out.get_data(tmax=-0.003), spoiled.get_data(tmax=-0.003))


def test_drift_is_removed_only_when_there_is_some(epochs):
    assert not clean.remove_drift(epochs, only_if_needed=True)[1].applied
    drifting = plus(epochs, np.linspace(-30e-6, 30e-6, 32)[:, None] * epochs.times)
    out, _ = clean.remove_drift(drifting, only_if_needed=True)
    assert error(out.average(), epochs.average()) < 0.08


def test_blinks_go_and_the_response_stays(epochs):
    assert not clean.remove_eye_artifacts(epochs)[1].applied
    spoiled = plus(epochs, blinks(epochs))
    out, record = clean.remove_eye_artifacts(spoiled)
    assert error(spoiled.average(), epochs.average()) > 2
    assert error(out.average(), epochs.average()) < 0.25
    assert record.details["n_components_removed"] == 1


def test_evoked_blinks_too_small_to_be_found_are_not_spared_as_a_response(epochs):
    lid = 20e-6 * np.outer(
        blink_pattern(epochs.info), np.exp(-0.5 * ((epochs.times - 0.16) / 0.045) ** 2)
    )
    large = blinks(epochs) * (np.arange(len(epochs)) % 4 == 0)[:, None, None]
    without, added = (
        clean.remove_eye_artifacts(plus(epochs, large + small))[0].average().data
        for small in (0, lid)
    )
    assert np.linalg.norm(added - without) < 0.2 * np.linalg.norm(lid)


def test_evoked_blinks_go_beside_larger_ones_of_another_shape():
    epochs, rng = make_epochs(80), np.random.default_rng(1)

    def lids(centres, sizes):
        return sizes * np.exp(-0.5 * ((epochs.times - centres) / 0.045) ** 2)

    shape = (len(epochs), 1, 1)
    broad = dipole(epochs.info, [0, 0.06, 0.02], [0, 0.8, 0.6])[:, None]
    large = broad * lids(rng.uniform(-0.6, 0.7, shape), 300e-6)
    small = lids(rng.normal(0.17, 0.02, shape), rng.uniform(0, 60e-6, shape))
    small = blink_pattern(epochs.info)[:, None] * small
    without, added = (
        clean.remove_eye_artifacts(plus(epochs, large + more))[0].average().data
        for more in (0, small)
    )
    assert np.linalg.norm(added - without) < 0.22 * np.linalg.norm(small.mean(axis=0))


@pytest.mark.parametrize(("method", "freq"), [("reference", 50), ("estimate", 60), ("notch", 50)])
def test_mains_falls_by_30_db_and_only_the_notch_takes_a_burst(method, freq):
    epochs, rng = make_epochs(30, NAMES_19, tmin=-1, tmax=1), np.random.default_rng(0)
    times, draw = epochs.times, rng.normal(size=(3, 30, 1, 1))
    carrier = (1 + 0.1 * draw[0] * times) * np.exp(
        2j * np.pi * ((freq + 0.04 * draw[1]) * times + draw[2])
    )
    hum = (
        rng.uniform(40e-6, 90e-6, (19, 1)) * np.exp(1j * rng.normal(size=(19, 1))) * carrier
    ).real
    burst = 10e-6 * np.sin(2 * np.pi * freq * times) * np.exp(-0.5 * ((times - 0.25) / 0.05) ** 2)
    burst = dipole(epochs.info, [-0.03, 0, 0.07], [0, 0, 1])[:, None] * burst
    coil = mne.EpochsArray(0.03 * carrier.real, mne.create_info(["coil"], 1000.0, "misc"), tmin=-1)
    spoiled = plus(epochs, hum + burst).add_channels([coil], force_update_info=True)
    out, record = clean.remove_line_noise(spoiled, clean.LineOptions(method=method))
    left = out.get_data("eeg") - epochs.get_data()
    kept = np.sum(left.mean(axis=0) * burst) / np.sum(burst**2)
    assert record.details["freq_hz"] == freq
    if method == "notch":
        assert kept < 0.8
        assert left[:, :, 300:800].std() < hum.std() / 31.6
    else:
        assert kept > 0.9
        assert (left - burst).std() < hum.std() / 31.6


def test_mains_in_continuous_data_and_none_where_there_is_none(free):
    raw = free[0]
    assert not clean.remove_line_noise(raw)[1].applied
    hum = np.linspace(20e-6, 60e-6, 19)[:, None] * np.sin(2 * np.pi * 49.95 * raw.times)
    out, _ = clean.remove_line_noise(rebuilt(raw, raw.get_data() + hum))
    assert (out.get_data() - raw.get_data()).std() < hum.std() / 31.6


def test_noisy_and_dead_channels_are_found_and_overridden(epochs):
    assert clean.find_bad_channels(plus(epochs, blinks(epochs)))[0].info["bads"] == []
    extra = np.zeros(epochs.get_data().shape)
    extra[:, 3] = np.random.default_rng(0).normal(0, 60e-6, extra[:, 3].shape)
    extra[:, 15] = -epochs.get_data()[:, 15]
    spoiled = plus(epochs, extra)
    table = clean.find_bad_channels(spoiled)[1].table.query("reason != ''")
    assert dict(zip(table["name"], table["reason"], strict=True)) == {"F3": "noisy", "P4": "flat"}
    out, _ = clean.find_bad_channels(spoiled, clean.ChannelOptions(keep=["f3"], bad=["Oz"]))
    assert out.info["bads"] == ["P4", "Oz"]
    with pytest.raises(SettingsError, match="Did you mean 'Oz'"):
        clean.find_bad_channels(spoiled, clean.ChannelOptions(bad=["Ozz"]))


def test_flat_reference_electrode_is_good(epochs):
    referred = epochs.copy().set_eeg_reference(["Cz"], verbose="error")
    assert clean.find_bad_channels(referred)[0].info["bads"] == []


def test_interpolation_rebuilds_a_channel_and_splines_win(epochs):
    marked = epochs.copy()
    marked.info["bads"] = ["CP1"]
    marked.get_data(copy=False)[:, marked.ch_names.index("CP1")] = np.nan
    out, record = clean.interpolate_channels(marked, clean.ChannelOptions(interpolation="best"))
    assert record.details["method"] == "spline"
    assert out.info["bads"] == []
    assert (out.get_data("CP1") - epochs.get_data("CP1")).std() < 0.3 * epochs.get_data("CP1").std()
    by_distance, _ = clean.interpolate_channels(
        marked, clean.ChannelOptions(interpolation="distance")
    )
    assert (
        np.corrcoef(by_distance.get_data("CP1").ravel(), epochs.get_data("CP1").ravel())[0, 1] > 0.8
    )


@pytest.mark.parametrize("method", ["outliers", "limits"])
def test_bad_trials_are_dropped_and_overridden(epochs, method):
    extra = np.zeros(epochs.get_data().shape)
    extra[[4, 9], 5, 850:950] = 170e-6
    options = clean.TrialOptions(method=method, keep=[9], drop=[0])
    out, record = clean.reject_trials(plus(epochs, extra), options)
    assert record.table["trial"].tolist() == [0, 4]
    assert record.table["reason"][1].endswith("on F4")
    assert len(out) == 28


def test_ica_labels_blinks_and_twitch(epochs):
    spoiled = plus(epochs, blinks(epochs) + twitch(epochs))
    out, record = clean.remove_ica_components(spoiled, clean.IcaOptions(n_components=12))
    assert sorted(record.table.query("removed")["label"]) == ["blink", "tms-muscle"]
    assert error(out.average(), epochs.average()) < 0.2 * error(spoiled.average(), epochs.average())


def test_sound_and_ssp_sir_reduce_their_artifacts(epochs):
    extra = np.zeros(epochs.get_data().shape[1:])
    extra[8] = 40e-6 * np.sin(60 * epochs.times)
    for run, artifact in ((clean.apply_sound, extra), (clean.apply_ssp_sir, twitch(epochs))):
        spoiled = plus(epochs, artifact).average()
        before, after = (
            error(e, epochs.average(), (0.01, 0.04)) for e in (spoiled, run(spoiled)[0])
        )
        assert after < 0.3 * before


def test_template_is_matched_by_name_and_time(epochs):
    def artifact(times):
        return np.linspace(-1, 1, 32)[:, None] * 50e-6 * np.exp(-0.5 * ((times - 0.1) / 0.02) ** 2)

    sham = mne.EvokedArray(artifact(np.arange(-100, 200) / 500), make_info(sfreq=500.0), tmin=-0.2)
    sham.reorder_channels(sham.ch_names[::-1])
    out, _ = clean.subtract_template(plus(epochs, artifact(epochs.times)), sham)
    np.testing.assert_allclose(out.get_data(), epochs.get_data(), atol=0.05e-6)
    with pytest.raises(InputError, match="lacks the channels Cz"):
        clean.subtract_template(epochs, sham.drop_channels("Cz"))


def test_steps_refuse_what_they_cannot_use(epochs, free):
    with pytest.raises(NonFiniteError):
        clean.remove_drift(plus(epochs, np.nan))
    with pytest.raises(InputError, match="Cut the recording into epochs"):
        clean.remove_decay_and_muscle(free[0])


def test_a_strong_shallow_source_costs_no_channel(epochs):
    place = [0, 0.015, 0.04] + 0.85 * (positions(epochs.info)[8] - [0, 0.015, 0.04])
    phases = np.random.default_rng(0).uniform(0, 7, (len(epochs), 1, 1))
    rhythm = dipole(epochs.info, place, [0, 1, 0])[:, None] * np.sin(63 * epochs.times + phases)
    out, record = clean.find_bad_channels(plus(epochs, 100e-6 * rhythm))
    assert record.table["deviation"].max() > 4
    assert out.info["bads"] == []
