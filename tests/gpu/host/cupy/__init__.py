"""Stands in for CuPy where there is no card. With this folder's parent on PYTHONPATH, `--device cuda` works."""
