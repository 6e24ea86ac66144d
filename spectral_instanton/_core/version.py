"""The release number, and the version of everything that is stored."""

__version__ = "0.1.0"
FORMAT_VERSION = 3
