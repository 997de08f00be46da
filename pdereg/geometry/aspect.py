"""How far a domain is from round."""

THIN = 7.3
"""The ratio of the longest extent to the shortest from which a shape is thin, and not roundish."""
