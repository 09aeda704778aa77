"""crugp beside its peers. `python -m benchmarks` runs the rows and writes them into the docs."""
