"""Pictures of the cortex and the head: scenes, figures, movies and the 3-D page."""
