"""A robust model for any compiled system, from enclosures of its backup's trajectories."""
