"""The nonlinear solves: in the multiscale space, beyond it, and on the fine mesh."""
