"""Readers of the fields, curves and meshes that a case file names."""
