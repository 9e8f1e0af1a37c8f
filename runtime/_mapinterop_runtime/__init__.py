"""Kernels: Python functions that numba turns into object code, which is stored, and loaded without numba.

This package is private to mapinterop. Only `compiler` imports numba. See docs/kernels.md.
"""
