"""What every cloud format is read into, and what is asked of it."""
