"""Self-contained HTML pages: a comparison, and a terrain's accuracy."""
