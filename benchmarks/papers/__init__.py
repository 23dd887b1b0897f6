"""The experiments of the papers, rerun."""
