"""Electrode and coil positions: their files, units and coordinate systems."""
