"""Looking into the user's own expressions, for the analyses. A solve needs none of this."""
