"""What given settings do: steady states, simulation, margins, limit checks and classical rules."""
