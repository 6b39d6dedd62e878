"""How code is compiled and run: Numba, the vector type, packed bits and the names of array types."""
