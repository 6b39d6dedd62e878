"""What is measured on one site's samples."""
