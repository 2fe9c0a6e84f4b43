"""From steps of phase on a time-frequency grid to phases. Plain functions that know no window or measurement."""
