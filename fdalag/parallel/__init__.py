"""Work that is spread over blocks of subjects, processes or a cluster."""
