"""Calendars, the model's clock and periods."""
