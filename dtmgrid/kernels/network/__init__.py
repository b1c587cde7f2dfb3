"""The runtime of convolutional networks."""
