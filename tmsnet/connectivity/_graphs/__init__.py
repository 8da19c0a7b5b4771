"""Last: flow and graph metrics."""
