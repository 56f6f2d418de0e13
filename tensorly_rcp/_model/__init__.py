"""What a fitted model offers beyond TensorLy's `CPTensor`."""
