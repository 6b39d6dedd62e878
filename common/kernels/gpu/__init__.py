"""Running kernels on a CUDA card. Nothing here loads CuPy: whoever opens a card hands it in."""
