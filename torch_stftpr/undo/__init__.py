"""Other tools' features back to sound. A front end is a chain of steps, and its inverse the chain of their inverses."""
