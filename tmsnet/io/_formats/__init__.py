"""One reader for each format of recording. Each returns a `Source`."""
