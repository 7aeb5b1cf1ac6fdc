"""The errors within a record: their covariance, its removal and its estimate."""
