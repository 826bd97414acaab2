"""What every layer runs on: compiled kernels, SIMD vectors, threads, timing, types and generic algorithms.

In: plain Python functions. Out: the same functions compiled by numba (``kernel``), or mapped over a thread pool
(``Workers``) with results that do not depend on the number of threads. Nothing here knows of panoramas.
"""
