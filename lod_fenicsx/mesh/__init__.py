"""The coarse mesh, its uniform refinement, and the maps between them."""
