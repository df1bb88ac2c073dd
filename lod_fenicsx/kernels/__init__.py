"""Compiled loops. They know arrays only: no meshes, no MPI."""
