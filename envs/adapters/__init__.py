"""Gymnasium: single and batched environments, and the checks on them."""
