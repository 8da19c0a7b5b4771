"""Accuracy of the TEP measures on simulated data. Prints Markdown tables.

Usage: python benchmarks/tep_measures.py [averaging] [peaks] [late]
"""

import itertools
import logging
import sys
from pathlib import Path

import numpy as np

from tmsnet import tep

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


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in (averaging, peaks, late):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
            print()
