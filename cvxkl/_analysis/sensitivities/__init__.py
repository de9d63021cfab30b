"""`jacobian`, `backward` and `derivative`."""
