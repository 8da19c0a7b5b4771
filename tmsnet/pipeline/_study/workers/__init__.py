"""Second: run the recordings in worker processes."""
