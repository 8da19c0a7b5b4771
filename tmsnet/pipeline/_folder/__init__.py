"""The result folder: its lock, cache, provenance and file formats."""
