"""The stages of `extract`: a module or a folder for each, with its numerics and its tasks."""
