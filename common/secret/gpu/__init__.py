"""The hash's convolution on a CUDA card, with the same bits as on a CPU."""
