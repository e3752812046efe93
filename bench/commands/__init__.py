"""A file for each command, and for what only that command needs."""
