"""Reading what the user already knows, onto the input's grid: points, lines, maps and masks."""
