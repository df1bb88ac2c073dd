"""Later solves at coarse cost, in a space that has learned from the earlier ones."""
