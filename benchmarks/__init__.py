"""Speed and long statistical studies. Run a module with `python -m benchmarks.NAME [CASE ...]`."""
