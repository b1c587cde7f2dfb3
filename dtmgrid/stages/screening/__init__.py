"""Finding where image matching failed: clouds, blunders and noise on water. Arrays in, arrays out."""
