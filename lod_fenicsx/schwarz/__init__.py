"""A two-level Schwarz preconditioner for the fine problem, whose factors are kept."""
