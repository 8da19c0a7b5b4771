"""
Sources of a TEP
================

Locate the peaks of a TEP on the template head, and draw their maps. The trials are simulated,
unless you name a file of cleaned epochs or an average after the script.
"""

import sys

import mne

from tmsnet import io, simulate, source, tep, viz
from tmsnet.head import make_forward, template_head

mne.set_log_level("warning")
data = io.read_recording(sys.argv[1]) if sys.argv[1:] else simulate.simulate_epochs().epochs
evoked = data if isinstance(data, mne.Evoked) else data.average()

head = template_head()
forward = make_forward(data.info, head)
inverse = source.make_inverse(data, forward, source.SourceOptions(method="sLORETA"), head=head)

peaks = tep.main_peaks(evoked, epochs=None if data is evoked else data)
stc = inverse.apply(evoked.copy().crop(0, min(0.4, evoked.tmax)))
print(source.locate_peaks(stc, peaks, head).to_string(index=False))

samples = stc.time_as_index(peaks["latency_ms"] / 1e3, use_rounding=True)
maps = dict(zip(peaks["peak"], stc.data[:, samples].T, strict=True))
viz.plot_cortex(head, maps, label=inverse.method, unit=inverse.unit).savefig("sources.png")
