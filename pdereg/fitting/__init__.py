"""From the arguments of `Model.fit` to a finished estimate."""
