"""The periodic grid and its dealiased Fourier transforms."""
