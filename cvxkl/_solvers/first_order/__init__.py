"""What IPF, Dykstra's algorithm and proximal gradient are built from."""
