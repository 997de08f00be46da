"""Saved fits: the container, and the way into it and out of it."""
