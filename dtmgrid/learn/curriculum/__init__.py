"""The scenes that the shipped models learn from."""
