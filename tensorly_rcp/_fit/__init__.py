"""One fit: choose a route, start, search, refine, output."""
