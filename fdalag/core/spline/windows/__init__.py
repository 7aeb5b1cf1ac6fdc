"""The evidence for the windows of one predictor, given the rest of the model."""
