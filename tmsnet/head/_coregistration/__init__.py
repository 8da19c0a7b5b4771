"""Electrodes and coil positions, placed on a head."""
