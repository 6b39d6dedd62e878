"""What Bob learns of the channel from the estimation pairs."""
