import sys
from pathlib import Path

# The tree and the simulation that serve as references are in benchmarks/, which is not installed.
sys.path.append(str(Path(__file__).resolve().parents[2]))
