"""Evidence that a system is safe: falsification, and policies under stress."""
