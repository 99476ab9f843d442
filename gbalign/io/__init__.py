"""Read and write landmark files and network files."""

from gbalign.io._flows import read_flows
from gbalign.io._landmarks import read_landmarks
from gbalign.io._networks import read_network
from gbalign.io._specimens import Specimens
from gbalign.io._write_landmarks import write_landmarks

__all__ = ["Specimens", "read_flows", "read_landmarks", "read_network", "write_landmarks"]
