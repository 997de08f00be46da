"""Known terms of a PDE, made from data: grids, scattered values and roads."""
