"""What a `Fit` is made of: prediction, inference and the summary."""
