"""What is particular to a CPU: LAPACK, machine code, and the call from XLA on its threads."""
