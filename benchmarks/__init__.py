"""Speed against peers. Run all with `python -m benchmarks`."""
