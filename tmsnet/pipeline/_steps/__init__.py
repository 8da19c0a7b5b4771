"""The steps of one recording. Each module computes its files and reads them back."""
