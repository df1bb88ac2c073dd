"""A two-level Schwarz preconditioner on the vertex stars, with a GenEO coarse space."""
