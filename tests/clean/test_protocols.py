"""Sessions that hold more than single pulses, and files that hold more than the session."""

import mne
import numpy as np
import pytest
from clean_support import NAMES_19, add_pulses, error, make_info, make_raw, mark, rebuilt, step

from tmsnet.clean import CleanOptions, PulseOptions, clean_recording, find_pulses
from tmsnet.errors import WindowError

SINGLES = np.cumsum(np.random.default_rng(0).integers(2600, 3000, 12))
ITBS = (200 * np.arange(10)[:, None] + [0, 20, 40]).ravel()
BLOCKS = {
    "1 Hz": 1000 * np.arange(40),
    "1 Hz, with pulses missed": np.delete(1000 * np.arange(60), [20, 41]),
    "about 1 Hz": np.cumsum(np.random.default_rng(1).integers(900, 1100, 30)),
    "3 Hz trains": (8000 * np.arange(4)[:, None] + 333 * np.arange(6)).ravel(),
    "10 Hz trains": (3000 * np.arange(14)[:, None] + 100 * np.arange(10)).ravel(),
    "iTBS": np.r_[ITBS, 10_000 + ITBS],
}


def recording(pulses, **markers):
    """Noise at 1 kHz with pulses at these ms."""
    data = np.random.default_rng(0).normal(0, 3e-6, (8, max(pulses) + 2000))
    raw = mne.io.RawArray(data, make_info("F3 F4 C3 Cz C4 P3 P4 Oz"), verbose="error")
    return add_pulses(mark(raw, **markers), pulses)


def around(block):
    """Six single pulses, the block, and six more."""
    block = SINGLES[5] + 4000 + block
    return np.r_[SINGLES[:6], block[-1] + 4000 + SINGLES[:6]], block


@pytest.mark.parametrize("marked", ["singles", "alike", "apart", "none"])
@pytest.mark.parametrize("kind", BLOCKS)
def test_a_block_of_repetitive_stimulation_is_left_out(kind, marked, caplog):
    singles, block = around(BLOCKS[kind])
    markers = {
        "singles": {"S1": singles},
        "alike": {"S1": np.r_[singles, block]},
        "apart": {"S1": singles, "S2": block},
        "none": {},
    }[marked]
    found = find_pulses(recording(np.r_[singles, block], **markers))
    np.testing.assert_array_equal(found["sample"], singles)
    assert f"({len(block)} pulses in 1 block) was left out" in caplog.text
    assert "before and after it are pooled" in caplog.text


def test_an_unmarked_block_at_a_slow_fixed_rate_is_left_out():
    singles, block = around(2000 * np.arange(15))
    found = find_pulses(recording(np.r_[singles, block], S1=singles))
    np.testing.assert_array_equal(found["sample"], singles)


def test_a_block_is_analysed_if_it_is_asked_for_or_alone_has_markers():
    singles, block = around(BLOCKS["1 Hz"])
    raw, every = recording(np.r_[singles, block], S1=singles, S2=block), len(singles) + len(block)
    np.testing.assert_array_equal(find_pulses(raw, PulseOptions(markers=["S2"]))["sample"], block)
    assert len(find_pulses(raw, PulseOptions(markers=["S1", "S2"]))) == every
    assert len(find_pulses(raw, PulseOptions(keep_repetitive=True))) == every
    assert len(find_pulses(mark(raw, S2=block))) == every
    named = find_pulses(mark(raw, S1=np.r_[singles, block]), PulseOptions(markers=["S1"]))
    np.testing.assert_array_equal(named["sample"], singles)


@pytest.mark.parametrize(
    "pulses",
    [
        1000 * np.arange(40),
        np.r_[0, 5000, 9000, 15_000 + 1000 * np.arange(20), 50_000 + 1000 * np.arange(20)],
        (SINGLES[:, None] + [0, 100]).ravel(),
        (2 * SINGLES[:4, None] + ITBS).ravel(),
        np.cumsum(np.random.default_rng(2).integers(800, 1500, 150)),
    ],
    ids=["1 Hz", "1 Hz, a pause and test pulses", "pairs", "trains", "jittered about 1 Hz"],
)
def test_a_session_of_one_kind_is_kept_whole(pulses, caplog):
    found = find_pulses(recording(2000 + pulses))
    np.testing.assert_array_equal(found["sample"], 2000 + pulses)
    assert not caplog.text


def test_many_pulses_without_a_marker_get_none_and_a_warning(caplog):
    found = find_pulses(recording(SINGLES, S1=SINGLES[:7]))
    assert found["marker"].tolist() == ["S1"] * 7 + [""] * 5
    assert "5 of 12 trials have no marker" in caplog.text


def test_trains_do_not_switch_off_the_removal_of_decays(caplog):
    raw, samples = make_raw(26, NAMES_19)
    singles, trains = samples[:20], np.r_[samples[21] + ITBS, samples[24] + ITBS]
    data = add_pulses(mark(raw, TMS=singles), np.r_[singles, trains]).get_data()
    decay = np.outer(np.random.default_rng(0).normal(0, 60e-6, 19), np.exp(-np.arange(600) / 60))
    for sample in singles:
        data[:, sample : sample + 600] += decay
    cleaned = clean_recording(rebuilt(raw, data))
    assert error(cleaned.evoked) < 0.7
    assert "too few" not in caplog.text and len(cleaned.trials) == 20
    assert "(60 pulses in 1 block) was left out" in step(cleaned, "pulses").summary
    by_hand = CleanOptions(pulses={"keep_repetitive": True}, trials={"drop": [20, 21]})
    assert error(clean_recording(rebuilt(raw, data), by_hand).evoked) < 0.7


def test_trains_among_ready_cut_trials_are_left_out():
    raw = recording(np.r_[SINGLES, SINGLES[3] + ITBS[1:9]])
    events = np.c_[SINGLES, 0 * SINGLES, 1 + 0 * SINGLES]
    epochs = mne.Epochs(raw, events, tmin=-0.5, tmax=0.8, baseline=None, verbose="error")
    assert find_pulses(epochs)["trial"].tolist() == [0, 1, 2, *range(4, 12)]


def test_uneven_bursts_are_told_the_setting_that_joins_them(caplog):
    shapes = np.tile([[0, 30, 330, 420, 500], [0, 100, 200, 350, 500]], (6, 1))
    raw, options = recording((SINGLES[:, None] + shapes).ravel()), {"recipe": "none"}
    with pytest.raises(WindowError, match="group_ms = 310"):
        clean_recording(raw, CleanOptions(**options))
    assert len(clean_recording(raw, CleanOptions(**options, pulses={"group_ms": 310})).epochs) == 12
    clean_recording(recording((SINGLES[:, None] + [0, 400]).ravel()), CleanOptions(**options))
    assert "clean.pulses.group_ms = 410" in caplog.text


def test_bursts_of_uneven_length_are_all_timed_alike():
    shapes = np.tile([[0, 150, 280], [0, 150, 290], [0, 150, 320]], (4, 1))
    found = find_pulses(recording((SINGLES[:, None] + shapes).ravel()))
    assert found["is_zero"].tolist() == [False, False, True] * 12


def with_offsets(raw):
    return raw.get_data() + np.random.default_rng(3).normal(0, 5e-3, (raw.info["nchan"], 1))


@pytest.mark.parametrize(
    "padding", [np.s_[-1:], np.s_[-30:], np.s_[-700:], np.s_[:400], np.s_[3500:4300]], ids=str
)
def test_the_step_to_zeros_is_no_pulse(padding):
    raw = recording(SINGLES, S1=SINGLES)
    data = with_offsets(raw)
    data[:, padding] = 0
    np.testing.assert_array_equal(find_pulses(rebuilt(raw, data))["sample"], SINGLES)


def test_no_trial_reaches_into_the_padding_of_a_run():
    raw = recording(SINGLES, S1=SINGLES)
    data = with_offsets(raw)
    data[:, SINGLES[-1] + 500 :] = 1e-6  # zero, as EDF rounds it
    runs = mne.concatenate_raws([rebuilt(raw, data), rebuilt(raw, data)], verbose="error")
    trials = clean_recording(runs, CleanOptions(recipe="none")).trials
    assert len(trials) == 24
    lost = trials.query("~kept")["reason"].to_dict()
    assert lost == dict.fromkeys([11, 23], "too close to an end of the recording")
