"""Meshing on one rank: a boundary is remeshed at the size asked for, and gmsh fills it."""
