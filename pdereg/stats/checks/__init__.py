"""What can be wrong with a fit, each with its figure, its cause and its remedy."""
