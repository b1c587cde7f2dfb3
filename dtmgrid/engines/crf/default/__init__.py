"""The default preset: EM with a U-Net as its E-step."""
