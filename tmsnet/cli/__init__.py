"""The `tmsnet` command."""
