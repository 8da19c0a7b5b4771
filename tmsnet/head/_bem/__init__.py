"""The boundary-element solver and the forward model."""
