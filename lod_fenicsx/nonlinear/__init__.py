"""Newton-Krylov on the fine mesh, to a goal for the error. `solver` is the way in."""
