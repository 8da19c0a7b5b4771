"""Anatomy from a T1 image: scalp, skull and cortex."""
