"""Read and write landmark files and network files."""
