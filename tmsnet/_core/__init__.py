"""What several packages share. Any package may import these modules."""
