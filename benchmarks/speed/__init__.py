"""What `hybrid` costs in time and memory. Run ``python -m benchmarks.speed`` on an idle machine."""
