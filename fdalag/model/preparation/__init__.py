"""From a Dataset to the model frame of a fit or a prediction."""
