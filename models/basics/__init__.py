"""What all the other folders use: array types, errors, memory, robust statistics and streams."""
