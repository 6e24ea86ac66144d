"""The built-in equations, written on the public interface as a user would write them."""
