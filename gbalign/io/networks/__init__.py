"""Network files, and the flows measured on their edges."""
