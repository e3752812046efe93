"""Experiment files and their expansion into trials. The format is public; this code is not."""
