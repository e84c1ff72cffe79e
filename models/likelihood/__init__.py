"""What a family is, and how its one log density becomes NumPy, PyTensor and compiled code."""
