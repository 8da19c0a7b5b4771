"""
Cleaning alone
==============

Clean a simulated recording by recipe, and then step by step, and compare each with the truth.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

from tmsnet import clean
from tmsnet.simulate import SimulationOptions, simulate_recording

mne.set_log_level("warning")
simulation = simulate_recording(SimulationOptions(n_trials=40))
raw = simulation.raw  # for your own file: tmsnet.io.read_recording("subject.vhdr")


def error(evoked):
    """The relative error against the simulation's true TEP, from 15 to 300 ms."""
    times = evoked.times[(evoked.times >= 0.015) & (evoked.times <= 0.3)]
    got, true = (
        np.array([np.interp(times, e.times, row) for row in e.get_data(evoked.ch_names)])
        for e in (evoked, simulation.truth.evoked)
    )
    return np.linalg.norm(got - true) / np.linalg.norm(true)


# %%
# The default recipe measures what is wrong, and says what it did.
result = clean.clean_recording(raw)
for step in result.steps:
    print("*" if step.applied else " ", step.summary)
print(result.channels.query("status == 'bad'"))
print(*result.quality.advice, sep="\n")

# %%
# Any automatic choice can be overridden.
options = clean.CleanOptions(recipe="basic", fill={"window_ms": (-2, 12)}, trials={"drop": [0]})
basic = clean.clean_recording(raw, options)

# %%
# Each step is also a function on MNE objects.
samples = clean.find_pulses(raw).query("is_zero")["sample"].to_numpy() + raw.first_samp
events = np.c_[samples, np.zeros_like(samples), np.ones_like(samples)]
epochs = mne.Epochs(raw, events, tmin=-0.8, tmax=0.8, baseline=None, picks="eeg", preload=True)
epochs, _ = clean.fill_pulses(epochs, clean.FillOptions(window_ms=(-2, 4)))
epochs, _ = clean.remove_line_noise(epochs)
epochs, _ = clean.find_bad_channels(epochs)
epochs, record = clean.remove_decay_and_muscle(epochs, fill_window=(-0.002, 0.004))
print(record.table.nlargest(3, "muscle_uv"))
epochs, _ = clean.remove_eye_artifacts(epochs)
epochs, _ = clean.interpolate_channels(epochs)
by_step = epochs.average().filter(None, 80).set_eeg_reference().apply_baseline((-0.1, -0.002))

# %%
# The simulation knows the true TEP, so each result can be held against it.
averages = {"basic": basic.evoked, "auto": result.evoked, "by step": by_step}
figure, panels = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for axes, (name, evoked) in zip(panels, averages.items(), strict=True):
    axes.plot(evoked.times * 1e3, evoked.get_data("eeg", units="uV").T, color="k", linewidth=0.3)
    axes.set(title=f"{name}: error {error(evoked):.2f}", xlim=(-50, 300), xlabel="Time (ms)")
panels[0].set(ylim=(-30, 30), ylabel="Simulated TEP (µV)")
figure.savefig("cleaning.png")
