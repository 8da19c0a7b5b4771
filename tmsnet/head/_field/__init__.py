"""The electric field that a TMS coil induces in the cortex."""
