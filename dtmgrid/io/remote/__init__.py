"""Files in archives and at URLs."""
