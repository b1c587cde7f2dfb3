"""One result against its reference."""
