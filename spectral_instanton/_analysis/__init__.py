"""Sweeps over targets, and what is derived from them."""
