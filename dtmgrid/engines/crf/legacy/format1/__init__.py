"""Models of format 1: a cascade of boosted trees."""
