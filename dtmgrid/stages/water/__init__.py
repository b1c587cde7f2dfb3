"""Water: its heights are discarded, and it gets a surface that fits its shores."""
