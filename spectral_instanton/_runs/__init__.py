"""Run files, run directories, output and the command line."""
