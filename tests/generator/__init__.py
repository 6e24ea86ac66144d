"""Random problems whose answers are known by construction. `python -m generator --help`, with tests/ on the path."""
