"""One HTML page that tells a reader who is not a statistician what a fit found."""
