"""Linear solves on the fine mesh: Krylov methods over a matrix and a preconditioner."""
