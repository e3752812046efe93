"""What a run leaves behind: the study, checkpoints and MLflow runs."""
