"""Second: remove mains noise, drift, eye movements, decays and muscle activity."""
