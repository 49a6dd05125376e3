"""MPI, PETSc, threads, memory and checkpoints."""
