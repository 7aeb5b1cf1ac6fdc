"""The stages of a fit, from the first look at the pilot to the final model."""
