"""Settings and schedules, from JSON, MATLAB's structs and a gNB's log."""
