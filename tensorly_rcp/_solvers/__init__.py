"""One loop, one sweep, and the small rules that plug into them.

An update rule maps (Gram matrix, negative gradient, factor, stride) to the new factor,
where a stride of 1 is the rule's own step.
"""
