"""Barrier function overrides and safe reinforcement learning baselines on RLlib."""
