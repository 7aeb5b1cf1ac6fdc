"""The terms of a model. Each gives its columns, its prior (the penalty) and its fitted effect."""
