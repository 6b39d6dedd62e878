"""A lab's folder of acquisitions: which files belong together, when they are whole, and what is new."""
