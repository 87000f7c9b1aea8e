"""Laws whose parameters differ from draw to draw, as graphs over independent noise."""
