"""Last: bad channels and trials, filters, reference and baseline."""
