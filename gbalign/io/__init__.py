"""Read and write landmark files and network files."""

from gbalign.io.landmarks.reading import read_landmarks
from gbalign.io.landmarks.specimens import Specimens
from gbalign.io.landmarks.writing import write_landmarks
from gbalign.io.networks.flows import read_flows
from gbalign.io.networks.reading import read_network

__all__ = ["Specimens", "read_flows", "read_landmarks", "read_network", "write_landmarks"]
