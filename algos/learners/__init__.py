"""The update rules, a file each, and the estimators that they share."""
