"""The description of a front end, the ways to get one, and the function that builds its inverse."""
