"""First: time-varying autoregressive models of ROI series, and their spectra."""
