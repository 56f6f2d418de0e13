"""Arguments, the memory budget, and the containers that data comes in."""
