"""Delimited text, spreadsheets and data frames."""
