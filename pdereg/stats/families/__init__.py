"""The distributions of a response. Each owns its link, its likelihood and its parameters."""
