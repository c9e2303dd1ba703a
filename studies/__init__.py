"""The longer measurements. Each is run by a flag of benchmarks.py, and none is public."""
