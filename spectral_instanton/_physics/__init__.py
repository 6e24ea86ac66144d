"""Equations, forcing and observables. They know no algorithm."""
