"""The kinds of tensor that a solver can fit, all behind `base.Operand`."""
