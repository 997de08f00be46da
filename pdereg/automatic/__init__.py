"""`autofit`: the mesh, the model and its checks, all chosen from the data."""
