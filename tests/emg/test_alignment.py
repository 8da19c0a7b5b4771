import numpy as np
import pandas as pd
import pytest
from emg_support import two_recordings

from tmsnet.emg import EmgOptions, align_trials
from tmsnet.errors import InputError

REGULAR = 10 + 5.0 * np.arange(60)
JITTERED = np.cumsum(np.random.default_rng(0).uniform(4, 6, 300))


def recordings(onsets, **settings):
    return two_recordings(np.random.default_rng(1), onsets, **settings)


def assert_matched(eeg, other, options=None):
    aligned = align_trials(eeg, other, options)
    np.testing.assert_array_equal(
        aligned["pulse"], eeg["pulse"].where(eeg["pulse"].isin(other["pulse"]))
    )
    pd.testing.assert_frame_equal(aligned[["trial", "onset_s"]], eeg[["trial", "onset_s"]])


@pytest.mark.parametrize(
    ("eeg_lacks", "emg_lacks"),
    [
        ([], []),
        ([], [0]),
        ([299], [0]),
        ([5, 6, 200], [0, 1, 90]),
        ([], range(100, 300)),
        ([40], [90]),
    ],
)
def test_jittered_pulses_match_across_offset_drift_and_gaps(eeg_lacks, emg_lacks):
    assert_matched(*recordings(JITTERED, eeg_lacks=eeg_lacks, emg_lacks=emg_lacks, drift=5e-4))


def test_rows_out_of_order_and_unmatched_values(caplog):
    eeg, other = recordings(JITTERED[:20], emg_lacks=[3])
    other = other.assign(condition="mep", preactivated=False)[::-1]
    assert_matched(eeg, other)
    aligned = align_trials(eeg, other)
    assert aligned["condition"][2:5].tolist() == ["mep", "", "mep"]
    assert aligned["preactivated"].isna().tolist() == [trial == 3 for trial in range(20)]
    assert "19 of the EEG's 20 pulses" in caplog.text


@pytest.mark.parametrize("emg_lacks", [[0], [59], [0, 30], [30]])
def test_regular_intervals_with_missing_pulses_are_refused(emg_lacks):
    with pytest.raises(InputError, match="too regular"):
        align_trials(*recordings(REGULAR, emg_lacks=emg_lacks))


def test_times_that_both_start_at_zero_are_not_taken_for_one_clock():
    eeg, other = (
        pd.DataFrame({"trial": range(n), "onset_s": 5.0 * np.arange(n)}) for n in (30, 29)
    )
    with pytest.raises(InputError, match="too regular"):
        align_trials(eeg, other)


def test_regular_intervals_match_with_equal_counts_a_shared_pause_or_one_clock(caplog):
    assert_matched(*recordings(REGULAR))
    assert "regular intervals" in caplog.text
    assert_matched(*recordings(REGULAR + 42.3 * (np.arange(60) >= 30), emg_lacks=[0]))
    eeg = recordings(REGULAR)[0]
    assert_matched(eeg, eeg[2:].drop(columns="trial"), EmgOptions(same_clock=True))
    assert_matched(eeg, eeg.drop(index=[0, 7]))
    with pytest.raises(InputError, match="same_clock is set"):
        align_trials(eeg, eeg.assign(onset_s=eeg["onset_s"] + 1), EmgOptions(same_clock=True))


def test_runs_joined_in_one_file_only():
    eeg, other = recordings(JITTERED[:60])
    other.loc[30:, "onset_s"] += 123.4
    assert_matched(eeg, other)


def test_another_run_is_refused_even_with_the_same_count():
    with pytest.raises(InputError, match="do not fit together"):
        align_trials(recordings(JITTERED[:60])[0], recordings(JITTERED[100:160])[1])


def test_tables_without_times():
    eeg = recordings(REGULAR)[0]
    assert_matched(eeg, eeg[["pulse"]])
    assert_matched(eeg, eeg[["trial", "pulse"]].drop(index=[4, 9])[::-1])
    for short in (eeg[["pulse"]][:-1], eeg[["trial", "pulse"]][:-1]):
        with pytest.raises(InputError, match="60 pulses but the EMG or table has 59"):
            align_trials(eeg, short)
    with pytest.raises(InputError, match="lists trial 70"):
        align_trials(eeg, pd.DataFrame({"trial": [2, 70]}))
    with pytest.raises(InputError, match="of its own"):
        align_trials(eeg, pd.DataFrame({"trial": [2, 2]}))
