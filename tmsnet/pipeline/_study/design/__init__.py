"""First: read a study file or BIDS dataset, and settle who is compared with whom."""
