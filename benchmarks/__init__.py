"""Benchmarks. Run `python -m benchmarks FOLDER`, where the folder holds the public instances."""
