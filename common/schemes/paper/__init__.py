"""The scheme of Bloch, Thangaraj and McLaughlin, as published."""
