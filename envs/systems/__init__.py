"""The built-in systems and tasks."""
