"""From estimates to what users see: the result, its storage, comparisons, printing and plots."""
