"""The native backend: compiles a jaxpr to machine code, and knows nothing about optimization.

`lowering` and `rules` turn it into the loop IR of `ir`. `dead_code`, `memory` and `vectorization`
work on that, and `renderer` writes it as LLVM IR. What is particular to a CPU is in `cpu`.
"""
