"""Support that every layer may use: errors, checks, compilation, files and MPI."""
