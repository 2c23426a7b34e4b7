"""Benchmarks of ctoa beside its peers. See docs/benchmarks.md."""
