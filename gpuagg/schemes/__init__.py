"""A batch ready to march: flux splitting, step and window."""
