"""The phase between the two sites: fitted on the pairs for decoding, and foreseen from the frames for the secret."""
