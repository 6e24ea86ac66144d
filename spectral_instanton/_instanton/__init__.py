"""Constrained minimisation of the action."""
