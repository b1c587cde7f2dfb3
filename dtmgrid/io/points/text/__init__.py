"""Clouds and tables as delimited text."""
