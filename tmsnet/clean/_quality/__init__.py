"""The quality of a recording before any cleaning, and advice for the next one."""
