"""Builds the smoother and the statistical problem from the rows, and has them fitted."""
