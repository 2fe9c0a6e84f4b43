"""What every part needs: argument checks, warnings, safe arithmetic, and the base class of all modules."""
