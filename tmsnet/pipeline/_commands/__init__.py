"""The work of each command other than `run`."""
