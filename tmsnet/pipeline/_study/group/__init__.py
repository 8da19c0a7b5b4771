"""Last: take the finished recordings through `tmsnet.group`, and store and report the result."""
