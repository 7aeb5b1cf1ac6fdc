"""The estimator of Liu, Aivaliotis and Houwing-Duistermaat, as published."""
