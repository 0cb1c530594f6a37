"""What is observed at a saved time: u on the grid, and the diagnostics."""
