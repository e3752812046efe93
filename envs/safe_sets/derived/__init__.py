"""A backup controller and a certified terminal set, for a system that can come to rest."""
