"""Ways to build a safe set: by a rollout of the backup controller, and robustly to errors."""
