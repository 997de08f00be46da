"""Making and reading meshes. On one rank a boundary is remeshed, and gmsh fills it; refinement may finish the work."""
