"""Reduced solves: later solves at coarse cost, in a space that is learned from the earlier ones.

The `learner` turns snapshots into a `space` and a `model`, whose terms have a sampled `quadrature`.
`checks` decides when to compare with the fine problem. `series` joins these for steady solves.
"""
