"""The error bound."""
