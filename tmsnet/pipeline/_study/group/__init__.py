"""Last: measure every recording on one grid, test across people, and report."""
