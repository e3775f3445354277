"""What least squares and the SVD both stand on."""
