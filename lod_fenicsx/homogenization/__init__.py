"""The effective properties of a box: its mean flux for each mean gradient."""
