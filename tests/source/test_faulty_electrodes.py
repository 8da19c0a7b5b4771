import mne
import numpy as np
import pandas as pd
import pytest

from tmsnet.head import make_forward
from tmsnet.io import prepare_recording
from tmsnet.report._sources import source_findings
from tmsnet.source import SourceOptions, assess_peaks, locate_peaks, make_inverse
from tmsnet.source._regularisation import assumed_snr

DEEP = np.array([-25, -30, -12])
MNI = ["mni_x", "mni_y", "mni_z"]
PEAK = pd.DataFrame({"peak": ["P60"], "latency_ms": [60]})


def lone_average(scalp_map, info):
    times = np.arange(-50, 75) / 250
    values = np.outer(scalp_map / scalp_map.std(), np.exp(-(((times - 0.06) / 0.02) ** 2)))
    values += np.random.default_rng(0).normal(0, 0.01, values.shape)
    return mne.EvokedArray(5e-6 * values, info, times[0])


def sphere_map(info, mni, head, forward):
    """Through MNE's layered sphere, which is not the head that inverts."""
    vertex = np.linalg.norm(head.mni - mni, axis=1).argmin()
    sphere = mne.make_sphere_model("auto", "auto", info, verbose="error")
    dipole = mne.Dipole([0], forward["source_rr"][[vertex]], [1e-8], [[0, 0.6, 0.8]], [1])
    field = mne.make_forward_dipole(dipole, sphere, info, verbose="error")[0]["sol"]["data"][:, 0]
    return field - field.mean()


def maximum(evoked, forward, head, **options):
    inverse = make_inverse(evoked, forward, SourceOptions(**options))
    return locate_peaks(inverse.apply(evoked), PEAK, head), inverse.details


@pytest.fixture(scope="module")
def faulty(epochs, forward, head):
    scalp_map = sphere_map(epochs.info, DEEP, head, forward)
    scalp_map[[epochs.ch_names.index(name) for name in ("Fz", "C4")]] *= [-2, 4]
    return lone_average(scalp_map, epochs.info)


def test_two_faulty_electrodes_do_not_move_a_deep_source(faulty, forward, head, caplog):
    table, details = maximum(faulty, forward, head)
    sound = lone_average(sphere_map(faulty.info, DEEP, head, forward), faulty.info)
    assert np.linalg.norm(table[MNI] - maximum(sound, forward, head)[0][MNI]) < 6
    assert np.linalg.norm(table[MNI] - DEEP) < 25  # a sphere is a poor likeness of a head
    assert {name for name, w in details["electrode_weights"].items() if w < 0.1} == {"Fz", "C4"}
    assert "Fz" in caplog.text
    row = assess_peaks(table, faulty, forward).iloc[0]
    assert (row["fit"], row["region"]) == ("one-source", table["region"].item())


def test_a_set_snr_weights_nothing_and_its_false_maximum_gets_no_name(
    faulty, forward, head, caplog
):
    table, details = maximum(faulty, forward, head, snr=3)
    assert (details["lambda2"], details["electrode_weights"]) == (1 / 9, {})
    assert "keep their weight" in caplog.text
    assert np.linalg.norm(table[MNI] - DEEP) > 50
    assessed = assess_peaks(table, faulty, forward)
    row = assessed.iloc[0]
    assert row["fit"] == "dipole-disagrees"
    assert row["region"] == row["brodmann"] == row["likely_regions"] == ""
    assert np.linalg.norm(row[["dipole_x", "dipole_y", "dipole_z"]].astype(float) - DEEP) < 25
    assert row["dipole_distance_mm"] > 40
    assert list(source_findings(assessed)) == [
        "At P60 the map and the best dipole disagree, so no source is placed."
    ]


def test_the_most_focal_source_under_an_electrode_keeps_its_weight(epochs, forward, head, gain):
    cortex = gain[:, head.cortex_mask].reshape(len(gain), -1)
    shares = cortex[epochs.ch_names.index("C3")] ** 2 / np.sum(cortex**2, axis=0)
    evoked = lone_average(cortex[:, shares.argmax()], epochs.info)
    assert make_inverse(evoked, forward).details["electrode_weights"] == {}


def test_denser_caps_are_regularised_more():
    assert [assumed_snr(n) for n in (19, 64, 256)] == pytest.approx([3, 3, 1], abs=0.02)


def test_a_short_baseline_is_helped_out_by_the_trials_spread(epochs, forward, inverse):
    short = make_inverse(epochs.copy().crop(-0.06), forward).details
    assert (inverse.details["noise"], short["noise"]) == ("full", "trials")
    assert short["measured_snr"] == pytest.approx(inverse.details["measured_snr"], rel=0.25)


def test_no_maximum_of_a_real_study_lies_under_its_faulty_electrode(data_dir, head):
    file = data_dir.parent / "cases" / "visual-study" / "control-345-epo.fif"
    if not file.exists():
        pytest.skip("needs the folder `cases`")
    epochs = prepare_recording(mne.read_epochs(file)).apply_baseline((None, 0))
    inverse = make_inverse(epochs, make_forward(epochs.info))
    table = locate_peaks(inverse.apply(epochs.average()), PEAK.assign(latency_ms=250), head)
    assert np.linalg.norm(table[MNI] - np.array([0, -15, 70])) > 35
    assert min(inverse.details["electrode_weights"].items(), key=lambda item: item[1])[0] == "Cz"
