"""The experiments of Erichson et al., one module each."""
