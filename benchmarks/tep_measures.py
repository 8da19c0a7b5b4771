"""Accuracy of the TEP measures on simulated data and resting EEG. Prints Markdown tables.

Usage: python benchmarks/tep_measures.py [averaging] [peaks] [late] [weak]
"""

import itertools
import logging
import sys
from pathlib import Path

import mne
import numpy as np
import resting_eeg

from tmsnet import tep
from tmsnet.errors import InsufficientDataError
from tmsnet.pipeline._warnings import collect_warnings
from tmsnet.simulate import SimulationOptions, simulate_epochs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import tep_support as simulated


def averaging(n_sets=60):
    print("| Artifact | q | Est. q | P_noise | P_artifact | Plain | Drop | Weighted | Predicted |")
    print("| --- " * 9 + "|")
    rng = np.random.default_rng(1)
    for power, q in itertools.product((10, 1), (0, 0.02, 0.1, 0.4, 0.7, 0.9, 0.98, 1)):
        rows = []
        for _ in range(n_sets):
            epochs, flags, signal, window = simulated.flagged_trials(rng, q, artifact_power=power)
            found = tep.weighted_average(epochs, flagged=flags)
            trials = epochs.get_data(copy=False)[:, 0]
            averages = (trials.mean(axis=0), trials[~flags].mean(axis=0), found.evoked.data[0])
            errors = [np.mean((average - signal)[window] ** 2) for average in averages]
            powers = [found.noise_power, found.artifact_power, *errors]
            powers.append(found.predicted_error["weighted"])
            rows.append([found.artifact_rate, *np.multiply(powers, 1e12)])
        cells = " | ".join(f"{value:#.3g}" for value in np.mean(rows, axis=0))
        print(f"| {power} | {q} | {cells} |")


def peaks(n_sets=200):
    print("| Latencies | Trace | Named correctly | Misnamed | Missed | Absent, but reported |")
    print("| --- " * 6 + "|")
    rng, times = np.random.default_rng(2), np.arange(-250, 250) / 500
    for stretch in (0.8, 1.0, 1.25):
        counts = {"GMFP": np.zeros(5), "Cz": np.zeros(5)}
        for _ in range(n_sets):
            scatter = np.exp(rng.normal(0, 0.05, len(simulated.WAVES)))
            truth = dict(
                zip(simulated.WAVES, stretch * scatter * [*simulated.WAVES.values()], strict=True)
            )
            del truth[rng.choice(list(truth))]
            data = simulated.tep(rng, times, truth)
            data += 0.4 * simulated.background(rng, data.shape, 500)
            found = tep.find_peaks(
                simulated.as_evoked(data, 500.0, -0.5), fill_window=(-0.002, 0.01)
            )
            for row in found.itertuples():
                if row.peak in truth:
                    right = abs(np.log(row.latency_ms / truth[row.peak])) < 0.15
                    counts[row.channel][0 if right else 1 if row.present else 2] += 1
                else:
                    counts[row.channel][3 if row.present else 4] += 1
        for trace, count in counts.items():
            shares = [*count[:3] / count[:3].sum(), count[3] / count[3:].sum()]
            print(f"| × {stretch} | {trace} | " + " | ".join(f"{s:.1%}" for s in shares) + " |")
    noise = (simulated.background(rng, (16, 500), 500) for _ in range(n_sets))
    tables = [tep.find_peaks(simulated.as_evoked(data, 500.0, -0.5)) for data in noise]
    false = np.array([table.query("channel == 'GMFP'")["present"] for table in tables])
    print(f"\nNoise alone: {false.mean():.1%} of GMFP peaks are reported, in ", end="")
    print(f"{false.any(axis=1).mean():.0%} of averages.")


def late(n_sets=500, n_trials=20):
    print("| Noise | Input | Channels with p < 0.01 | Data sets with p_corrected < 0.01 | Found |")
    print("| --- " * 5 + "|")
    rng, times = np.random.default_rng(3), np.arange(-100, 120) / 125
    options = tep.TepOptions(site="C3", late={"n_permutations": 499})
    wave = np.sqrt(2) * np.sin(2 * np.pi * 4 * times) * (times > 0.3)
    site = simulated.CHANNELS.index("C3")
    kinds = {"flat to 45 Hz": (0, 0), "1/f and alpha": (1, 1), "1/f²": (2, 0), "alpha": (0, 100)}
    kinds["flat to 1/f², by channel"] = (np.linspace(0, 2, 16)[:, None], 0)
    for kind, (exponent, alpha) in kinds.items():
        rows = {"trials": [], "average": []}
        for index in range(n_sets + n_sets // 5):
            shape = (n_trials, 16, len(times))
            data = simulated.background(rng, shape, 125, exponent=exponent, alpha=alpha)
            data *= np.sqrt(n_trials)  # 1 µV is left in the average
            data[:, site] += 3 * wave * (index >= n_sets)
            inputs = {
                "trials": simulated.as_epochs(data, 125.0, -0.8),
                "average": simulated.as_evoked(data.mean(axis=0), 125.0, -0.8),
            }
            for name, inst in inputs.items():
                table = tep.late_response(inst, options, seed=index)
                significant = table[["p", "p_corrected"]].to_numpy() < 0.01
                rows[name].append(
                    [significant[:, 0].mean(), significant[:, 1].any(), table["response"][site]]
                )
        for name, values in rows.items():
            shares = [*np.mean(values[:n_sets], axis=0)[:2], np.mean(values[n_sets:], axis=0)[2]]
            print(f"| {kind} | {name} | " + " | ".join(f"{s:.1%}" for s in shares) + " |")


def is_doubted(epochs, *, with_trials):
    with collect_warnings() as warned:
        try:
            tep.main_peaks(epochs.average(), epochs=epochs if with_trials else None)
        except InsufficientDataError:
            return True
    return any("is weak" in message for message in warned)


def weak():
    mne.set_log_level("warning")
    logging.disable(logging.NOTSET)
    logging.getLogger("tmsnet").addHandler(logging.NullHandler())
    rng = np.random.default_rng(4)

    def resting():
        for person, eyes in itertools.product(resting_eeg.PEOPLE, ("open", "closed")):
            raw = resting_eeg.minute(person, eyes, 250)
            for n_trials in (15, 20, 30, 40, 50) * 4:
                data = resting_eeg.cut(raw, n_trials, 250, rng)
                yield mne.EpochsArray(data, raw.info, tmin=-0.5, verbose="error")

    def sessions(n_trials):
        options = SimulationOptions(n_trials=n_trials, sfreq=250)
        return (simulate_epochs(options, seed=100 + seed).epochs for seed in range(20))

    print("| Data | Called weak or absent, from the trials | From the average alone |")
    print("| --- " * 3 + "|")
    cases = {f"The simulator's response, {n} trials": sessions(n) for n in (10, 20, 30)}
    for name, sets in {"Real resting EEG, 15 to 50 trials": resting(), **cases}.items():
        corrected = (epochs.apply_baseline((-0.1, 0), verbose="error") for epochs in sets)
        rows = [[is_doubted(e, with_trials=use) for use in (True, False)] for e in corrected]
        print(f"| {name} | " + " | ".join(f"{n}/{len(rows)}" for n in np.sum(rows, axis=0)) + " |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in (averaging, peaks, late, weak):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
            print()
