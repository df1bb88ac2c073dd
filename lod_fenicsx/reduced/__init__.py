"""Reduced solves: later solves at coarse cost, in a space that is learned from the earlier ones.

The `learner` turns snapshots into a `space` and a `model`. `checks` decides when a reduced solution
must be compared with the fine problem. `series` puts these together for steady solves.
"""
