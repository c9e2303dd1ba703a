"""The targets, and the measurements that benchmarks.py runs. Nothing here is public."""
