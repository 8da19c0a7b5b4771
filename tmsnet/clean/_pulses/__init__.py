"""First: find the pulses, cut trials around them, and fill what the pulse spoilt."""
