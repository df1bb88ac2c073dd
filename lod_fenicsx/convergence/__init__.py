"""The coarse Newton loop, and aids to convergence that all three methods use."""
