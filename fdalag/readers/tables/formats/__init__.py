"""Files and objects as tables of cells, before any column has a role."""
