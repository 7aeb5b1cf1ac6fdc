"""A lag model for every cell of a grid."""
