"""The path of a run: finding what is missing, Ray Tune, and one trial's training."""
