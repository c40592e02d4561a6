"""Accuracy and speed benchmarks. Run one as `python -m benchmarks.NAME`; docs/benchmarks.md has the methods."""
