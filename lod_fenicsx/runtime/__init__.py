"""The process around the solver: its software stack, MPI, memory, progress and signals."""
