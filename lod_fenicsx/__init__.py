"""Localized Orthogonal Decomposition for nonlinear multiscale problems, on FEniCSx."""
