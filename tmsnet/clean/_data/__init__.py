"""What the steps compute on: arrays of trials, their rank, and a spherical head."""
