"""Slow, literal NumPy versions of the methods. They share no code with the product."""
