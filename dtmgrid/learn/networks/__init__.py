"""Training the networks, through the M-step."""
