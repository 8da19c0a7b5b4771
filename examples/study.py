"""
A small study
=============

Six simulated people, before and after a treatment that enlarges the N100.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tmsnet
from tmsnet.simulate import SimulationOptions, simulate_epochs

folder = Path(sys.argv[1] if sys.argv[1:] else "example-study")
folder.mkdir(parents=True, exist_ok=True)

# The simulated trials have no artifacts. With real recordings, `tmsnet init FOLDER` writes this.
study = '[clean]\nrecipe = "none"\n'
rng = np.random.default_rng(0)
for person in range(6):
    size = rng.lognormal(0, 0.1)
    for session, n100_nam in (("pre", -70), ("post", -160)):
        waves = [
            {"source": "S1-lh", "latency_ms": 60, "width_ms": 7, "amplitude_nam": 60 * size},
            {
                "source": "M1-lh",
                "latency_ms": 102,
                "width_ms": 16,
                "amplitude_nam": n100_nam * size,
            },
        ]
        options = SimulationOptions(n_trials=60, sfreq=250, waves=waves)
        file = f"p{person}-{session}-epo.fif"
        simulate_epochs(options, seed=int(rng.integers(10**6))).save(folder / file, overwrite=True)
        study += f'\n[[recording]]\nsubject = "p{person}"\nsession = "{session}"\nfile = "{file}"\n'
(folder / "study.toml").write_text(study)

# %%
# Without `until`, sources, links and a report follow. The two sessions need no contrast setting.
result = tmsnet.run(folder / "study.toml", folder / "result", until="tep")

print(result)
columns = ["contrast", "measure", "source", "start_ms", "stop_ms", "effect_size", "p_corrected"]
print(result.contrast[columns].to_string())

# %%
# The grand averages at C3:
figure, axes = plt.subplots(layout="constrained")
for name, evoked in result.evokeds.items():
    axes.plot(evoked.times * 1e3, evoked.get_data("C3", units="uV")[0], label=name)
axes.set(xlabel="Time (ms)", ylabel="C3 (µV)", xlim=(-100, 300), title="Simulated data")
axes.legend()
figure.savefig("grand-averages.png")
