"""Pictures of fits, fields and meshes. All ranks prepare them, and rank 0 draws."""
