"""The harnesses behind `benchmark.py` and `stress.py`: models, peers, timing and judges."""
