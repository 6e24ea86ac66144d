"""Results as files: tables, HDF5, XDMF and figures."""
