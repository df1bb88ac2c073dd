"""Aids to convergence that the Newton loops of all three methods can use."""
