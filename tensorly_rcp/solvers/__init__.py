"""One loop, one sweep, and the small rules that plug into them."""
