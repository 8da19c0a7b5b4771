"""Where the evoked response went: the regions that it reached, its paths and its flow."""
