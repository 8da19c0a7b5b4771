import mne
import numpy as np
import pytest
from clean_support import plus, response

from tmsnet import clean
from tmsnet.clean._data.sphere_model import brain_fields, dipole_field, directions

NO_PULSE = {"fill": {"window_ms": "none"}}
UNDER_COIL = ["FC5", "FC1", "C3", "CP5", "CP1"]


def changed(epochs, change):
    data = epochs.get_data()
    change(data, epochs.ch_names.index)
    return mne.EpochsArray(data, epochs.info, tmin=epochs.tmin, verbose="error")


def reasons(inst, **options):
    result = clean.clean_recording(inst, clean.CleanOptions(**NO_PULSE, **options))
    return dict(result.channels.query("status == 'bad'")[["name", "reason"]].to_numpy())


def wave(epochs):
    return 15e-6 * np.exp(-0.5 * ((epochs.times - 0.2) / 0.04) ** 2)


def test_bridged_electrodes_are_named_with_their_partners(epochs, caplog):
    def bridge(data, index):
        group = list(map(index, UNDER_COIL))
        noise = np.random.default_rng(0).normal(0, 0.3e-6, data[:, group].shape)
        data[:, group] = data[:, group].mean(axis=1, keepdims=True) + noise

    found = reasons(changed(epochs, bridge))
    assert set(found) == set(UNDER_COIL)
    assert set(found["C3"].removeprefix("bridged with ").split(", ")) == set(UNDER_COIL) - {"C3"}
    assert "C3 (bridged with" in caplog.text


def test_a_reversed_channel_is_named(epochs):
    def reverse(data, index):
        data[:, index("C3")] *= -1

    assert reasons(changed(epochs, reverse)) == {"C3": "reversed polarity"}


def test_a_channel_that_is_wrong_only_in_the_average_is_rebuilt_unless_kept(epochs):
    faulty = plus(epochs, np.outer(np.array(epochs.ch_names) == "Cz", wave(epochs)))
    assert clean.find_bad_channels(faulty)[0].info["bads"] == []
    assert reasons(faulty) == reasons(faulty.average()) == {"Cz": "wrong in the average"}
    assert reasons(faulty, channels={"keep": ["cz"]}) == reasons(faulty, recipe="none") == {}
    evoked = clean.clean_recording(faulty, clean.CleanOptions(**NO_PULSE)).evoked
    cz, at = evoked.ch_names.index("Cz"), evoked.time_as_index(0.2)[0]
    assert evoked.data[cz, at] == pytest.approx(
        response(evoked.info, evoked.times)[cz, at], abs=3e-6
    )


@pytest.mark.parametrize("name", ["Cz", "C3", "T7"])
def test_a_shallow_source_under_one_electrode_is_no_fault(epochs, name):
    sites = dict(zip(epochs.ch_names, directions(epochs.info, np.arange(32)), strict=True))
    cap = mne.channels.make_dig_montage({n: 0.09 * s for n, s in sites.items()}, coord_frame="head")
    info = mne.create_info(epochs.ch_names, 1e3, "eeg").set_montage(cap, verbose="error")
    sphere = mne.make_sphere_model((0, 0, 0), 0.09, verbose="error")
    dipole = mne.Dipole([0], [0.077 * sites[name]], [1e-8], [sites[name]], [1])  # 13 mm deep
    field = mne.make_forward_dipole(dipole, sphere, info, verbose="error")[0]["sol"]["data"]
    assert reasons(plus(epochs, field / field.max() * wave(epochs))) == {}


def test_the_fields_of_the_whole_brain_are_those_of_single_dipoles(epochs):
    sites, moment = directions(epochs.info, np.arange(32)), np.array([0.6, 0, 0.8])
    field = brain_fields(sites)[:, -1] @ moment  # the last lies under the vertex
    field -= field.mean()
    expected = dipole_field(sites, np.array([0, 0, 1]), 0.83, moment)
    np.testing.assert_allclose(field / np.abs(field).max(), expected, atol=1e-9)
