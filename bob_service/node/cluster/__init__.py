"""Decoding on a Dask cluster inside Bob's site. It needs the extra `cluster`."""

import importlib.util

from common.model.errors import InputError

if importlib.util.find_spec("distributed") is None:
    raise InputError('a cluster needs Dask: in the checkout, run pip install ".[cluster]"', "missing_extra")
