"""Multiscale spaces: finitely many fine functions, their numbering and their products."""
