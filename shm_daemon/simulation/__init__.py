"""Simulated cables for the demo, the tests and the benchmarks."""
