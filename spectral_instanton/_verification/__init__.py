"""Checks of results against samples, by none of the code that computed their prefactors."""
