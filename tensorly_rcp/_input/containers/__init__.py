"""One adapter for each library that data comes in."""
